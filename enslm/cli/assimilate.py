"""`enslm assimilate`: a netCDF background and observations in, an analysis out."""

import os
from pathlib import Path
from typing import Annotated

import typer

from ..io.options import Spelling, given_as
from .outputs import Overwrite, Seed, claim, conclude, destination
from .reading import Columns, DateOrder, Decimal, Encoding, GoodFlags, number, pairs, per_field, reading, widths


def _option(text: str, metavar: str | None = None) -> typer.models.OptionInfo:
    return typer.Option(help=text, metavar=metavar, show_default=False)


@given_as(Spelling.FLAGS)
def assimilate(
    background: Annotated[list[Path], typer.Argument(help="A netCDF file, or one for each member.")],
    observations: Annotated[Path, typer.Argument(help="A table, or a netCDF file.")],
    var: Annotated[list[str], _option("The variable to analyse. Repeat it for several.", "NAME")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The netCDF file to write.")],
    member_dim: Annotated[str | None, _option("The dimension of the members.", "DIM")] = None,
    localization: Annotated[
        str,
        typer.Option(
            metavar="auto|none|KM",
            help="The half-width, off the sphere in coordinate units. By axis: horizontal=500,depth=auto,variables=0.3",
        ),
    ] = "auto",
    inflation: Annotated[float, typer.Option(help="A factor on the members' anomalies.")] = 1.0,
    background_std: Annotated[list[str] | None, _option("The error of a single state.", "[NAME=]SD")] = None,
    length: Annotated[
        float | None, _option("A single state's correlation length, in the units of --localization.", "KM")
    ] = None,
    select: Annotated[list[str] | None, _option("Keep one label of a dimension.", "DIM=LABEL")] = None,
    coord: Annotated[list[str] | None, _option("The background's lat, lon, depth or time.", "ROLE=NAME")] = None,
    period: Annotated[list[str] | None, _option("The period of a coordinate that wraps.", "NAME=LENGTH")] = None,
    obs_var: Annotated[list[str] | None, _option("What the observations call each --var.", "NAME")] = None,
    obs_std: Annotated[list[str] | None, _option("The observation error.", "[NAME=]SD")] = None,
    obs_units: Annotated[str | None, _option("The units of the observations.")] = None,
    column: Columns = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    date_order: DateOrder = None,
    good_flags: GoodFlags = None,
    time_window: Annotated[float | None, _option("Drop observations this far from the background.", "HOURS")] = None,
    max_depth: Annotated[float | None, _option("Drop observations below this depth.")] = None,
    thin: Annotated[int, _option("Use every so many observations.")] = 1,
    gross_error: Annotated[float | None, _option("Drop observations this many sd from the background.")] = None,
    table: Annotated[Path | None, _option("Write every observation, with its status, to this CSV file.")] = None,
    members_out: Annotated[Path | None, _option("Write restart files, in the input's layout, to this folder.")] = None,
    method: Annotated[str, typer.Option(help="The method.")] = "slm",
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Analyse a netCDF background with observations at points."""
    import enslm

    from ..io.backgrounds import BackgroundFiles, expand
    from ..io.observations import counts
    from ..io.outputs import check_restarts, with_every_row, write_members, write_table

    sources = expand(background)
    common = os.path.commonpath([path.absolute().parent for path in sources])  # members may have a folder each
    restarts = (
        []
        if members_out is None
        else [destination(members_out / path.absolute().relative_to(common)) for path in sources]
    )
    claim([output, table, *restarts], [*sources, observations], overwrite)

    names = [name.strip() for item in var for name in item.split(",")]
    periods = {name: number(value, "--period") for name, value in pairs(period, "--period").items()}
    files = BackgroundFiles.read(
        sources, names, member_dim, pairs(select, "--select"), pairs(coord, "--coord"), periods
    )
    if restarts:
        check_restarts(files)
    width = widths(localization, "--localization")
    prior = files.background(
        per_field(background_std, "--background-std"), length, 1.5, width, inflation, None, bare=False
    )
    operator, observed, rows = enslm.read_observations(
        observations,
        prior,
        variable=[name.strip() for item in obs_var for name in item.split(",")] if obs_var else None,
        std=per_field(obs_std, "--obs-std"),
        units=obs_units,
        time_window=time_window,
        max_depth=max_depth,
        thin=thin,
        gross_error=gross_error,
        **reading(column, encoding, decimal, date_order, good_flags),
    )
    print(f"Observations: {counts(rows)}")
    members = None if isinstance(prior, enslm.Ensemble) else 20
    result = enslm.solve(enslm.Problem(operator, prior, observed), method, members, seed)
    result = with_every_row(result, rows, operator)
    result._write(output, as_array=len(names) == 1)
    if table is not None:
        write_table(rows, table)
    write_members(files, result.analysis if members else result.ensemble, restarts)
    print(result)
    conclude(result, [output, table, members_out])
