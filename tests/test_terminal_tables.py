"""Closing tables on narrow screens."""

import re

import numpy as np
import pytest
from rich.console import Console

from cosim.cli.display.tables import table


def printed(found, width):
    screen = Console(width=width)
    with screen.capture() as captured:
        screen.print(found)
    return captured.get()


@pytest.mark.parametrize("width", [50, 80, 160])
@pytest.mark.parametrize("seed", range(10))
def test_no_figure_word_or_column_is_cut(seed, width):
    random = np.random.default_rng(seed)
    numeric = [f"Net present cost{k}, kWh" for k in range(random.integers(1, 14))]
    headers = ["Case", "tariffs.market.feed_in_per_kwh", "Verdict", *numeric, "Stopped by"]
    rows = [
        [
            *(f"case{k}", "0.42", "infeasible"),
            *(f"{-(10 ** random.uniform(0, 10)):,.1f}" for _ in numeric),
            "transformer_loading at Transformer.t652",
        ]
        for k in range(3)
    ]
    text = printed(table(headers, [*rows, ["7 more"]], numeric), width)
    assert set(" ".join(np.ravel([headers, *rows])).split()) <= set(text.split())
    for row in rows:
        own = " ".join(re.findall(rf"^ {row[0]} .*", text, re.M)).split()
        assert [word for word in own if word.startswith("-")] == row[3:-1]


def test_a_table_that_fits_is_one_table_with_a_line_for_each_row():
    found = table(["Bus", "Lowest voltage, pu"], [["a b", "0.95"]], ["Lowest voltage, pu"])
    lines = [line.rstrip() for line in printed(found, 26).splitlines() if re.search(r"\w", line)]
    assert lines == [" Bus  Lowest voltage, pu", " a b                0.95"]
