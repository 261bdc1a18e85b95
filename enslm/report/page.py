"""One self-contained HTML page about a result."""

import base64
import io
import warnings
from collections.abc import Callable, Mapping
from html import escape

from matplotlib.figure import Figure

from ..core.errors import InputError
from ..execution.files import PathLike, atomic
from ..results.display import text
from ..results.result import Result
from ..results.run import Run
from .plots import views

POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 1100px; margin: 2em auto; padding: 0 1em }
h2 { border-bottom: 1px solid #ddd; margin-top: 1.4em } img { max-width: 100% }
dl { columns: 22em } dl div { display: flex; gap: 1em; break-inside: avoid }
dt { color: #666; flex: 0 0 11em } dd { margin: 0; overflow-wrap: anywhere }
.success, .failure { padding: .6em 1em; border-left: 5px solid #2a7; background: #eefaf4 }
.failure { border-color: #c33; background: #fdf0f0 }
"""


def _list(rows: Mapping[str, object]) -> str:
    items = (
        f"<div><dt>{escape(str(k))}</dt><dd>{escape(text(v))}</dd></div>" for k, v in rows.items() if v is not None
    )
    return f"<dl>{''.join(items)}</dl>"


def _image(draw: Callable[[Figure], None], name: str) -> str:
    figure, buffer = Figure(layout="constrained"), io.BytesIO()
    draw(figure)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        figure.savefig(buffer, format="png", dpi=110)
    return f'<img alt="{name}" src="data:image/png;base64,{base64.b64encode(buffer.getvalue()).decode()}">'


def write_report(result: Result | Run, path: PathLike) -> None:
    """Write the figures, plots and settings of a `Result` or a `Run` as one page that needs no other file."""
    if not isinstance(result, Result | Run):
        raise InputError(f"A report needs a Result or a Run, not a {type(result).__name__}. Use plot for that.")
    verdict = "success" if result.success else "failure"
    parts = [
        '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">',
        f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">',
        f"<title>enslm report</title><style>{STYLE}</style><h1>enslm report</h1>",
        f'<p class="{verdict}"><b>{verdict.capitalize()}.</b> {escape(result.message)}</p>',
        _list(result._figures()),
        *(f"<h2>{name.capitalize()}</h2>{_image(draw, name)}" for name, draw in views(result).items()),
        f"<h2>Settings</h2>{_list(result.settings)}",
    ]
    if attrs := getattr(result.analysis, "attrs", None):
        parts.append(f"<h2>Attributes</h2>{_list(attrs)}")
    with atomic(path) as temporary:
        temporary.write_text("\n".join([*parts, "</html>"]), encoding="utf-8")
