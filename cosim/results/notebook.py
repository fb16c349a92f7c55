"""How results show in a notebook."""

from html import escape
from typing import TYPE_CHECKING

import pandas as pd

from cosim.results.facts import facts
from cosim.results.wording import case_columns, cells_of

if TYPE_CHECKING:
    from cosim.results.opening import Results

_MOST_ROWS = 8


def as_html(results: "Results") -> str:
    summary = results.summary
    lines = facts(results)
    if limits := summary.get("limited_by"):
        lines["Limited by"] = "; ".join(limits)
    checks = [note["message"] for note in summary.get("notes", []) if note["kind"] == "suspicion"]
    lines |= {"To check": "; ".join(checks)} if checks else {}
    lines["Folder"] = str(results.path)
    cell = '<td style="text-align: left">{}</td>'.format
    rows = "".join(f"<tr><th>{escape(k)}</th>{cell(escape(v))}</tr>" for k, v in lines.items())
    cells = cells_of(_main_table(results), _MOST_ROWS)
    table = pd.DataFrame(cells.rows, columns=cells.headers).to_html(index=False) * bool(cells.rows)
    more = f"<p>{cells.more:,} more</p>" * bool(cells.more)
    verdict = f"<p><strong>{results.verdict.upper()}</strong> {escape(summary['reason'])}</p>"
    # The classes keep MathJax from reading names between dollars.
    opening = '<div class="tex2jax_ignore mathjax_ignore">'
    return f"{opening}{verdict}<table>{rows}</table>{table}{more}</div>"


def _main_table(results: "Results") -> pd.DataFrame:
    if len(cases := results.cases):
        return cases[case_columns(cases)]
    if len(hosting := results.hosting):
        columns = ["bus", "placement", "control", "hosting_kw", "limit", "element"]
        return hosting.filter(columns).dropna(axis=1, how="all").sort_values("hosting_kw")
    if len(failing := results.violations.query("fails == True")):
        return failing[["element", "limit", "worst_value", "allowed_value", "time", "hours"]]
    return results.design[["name", "kind", "bus", "kw", "kva", "kwh", "control"]]
