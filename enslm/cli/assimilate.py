"""`enslm assimilate`: a netCDF background and observations in, an analysis out."""

from pathlib import Path
from typing import Annotated

import typer

from .outputs import Overwrite, Seed, claim, conclude


def assimilate(
    background: Path,
    observations: Path,
    var: Annotated[str, typer.Option(help="The variable to analyse.")],
    output: Annotated[Path, typer.Option("--output", "-o", help="The netCDF file to write.")],
    member_dim: Annotated[str, typer.Option(help="The dimension of the members.")] = "member",
    localization: Annotated[str, typer.Option(help="auto, none, or a half-width in km.")] = "auto",
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Analyse a netCDF background with a table of observations."""
    import enslm

    from ..io.backgrounds import read_members
    from ..io.tables import read_table

    claim([output], [background, observations], overwrite)
    width = float(localization) if localization.replace(".", "").isdigit() else localization
    ensemble = enslm.Ensemble(read_members(background, var), member_dim, width)
    table = read_table(observations)
    observed = enslm.Observations(table["value"].to_numpy(), std=table["std"].to_numpy())
    operator = enslm.PointOperator(ensemble.mean, table.drop(columns=["value", "std"]))
    result = enslm.solve(enslm.Problem(operator, ensemble, observed), seed=seed)
    result.to_netcdf(output)
    print(result)
    conclude(result, [output])
