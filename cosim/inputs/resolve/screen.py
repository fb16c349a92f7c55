"""Turn a study's `[screen]` section into a rule set."""

from dataclasses import dataclass, replace

from cosim.criteria.protection import PROTECTION
from cosim.inputs.files import Files
from cosim.inputs.schema.protection import ScreenSection
from cosim.inputs.schema.study import Study, source_of
from cosim.inputs.tables.table import Table, given_table
from cosim.model.connection import connect
from cosim.model.errors import InputError
from cosim.model.feeder import Feeder
from cosim.model.screening import RULE_SETS, PublishedCapacity, RuleSet

_PROTECTION_KW = "hosting_pickup_multiple_kw"
_SCREEN_OF_KEY = {c.key: c.name for c in PROTECTION.values()} | {
    "shared_secondary_kw": "shared_secondary"
}


@dataclass(frozen=True)
class ScreenRequest:
    name: str
    rules: RuleSet
    is_queue: bool
    ica: dict[str, PublishedCapacity]


def read_screen(study: Study, files: Files, feeder: Feeder) -> ScreenRequest:
    asked, ica = study.screen or ScreenSection(), {}
    given = asked.thresholds.model_dump(exclude_none=True)
    rules = RULE_SETS[asked.rules]
    if given:
        thresholds = {_SCREEN_OF_KEY.get(key, key): value for key, value in given.items()}
        title = rules.title + ", with the study's own thresholds" * (asked.rules != "custom")
        rules = replace(rules, title=title, thresholds={**rules.thresholds, **thresholds})
    if asked.ica is not None:
        place, wanted = source_of(study).place("screen", "ica"), "the columns bus,hosting_kw"
        ica = _published(given_table(files, asked.ica, place, {"hosting_kw"}, wanted), feeder)
    return ScreenRequest(asked.rules, rules, asked.queue, ica)


def _published(table: Table, feeder: Feeder) -> dict[str, PublishedCapacity]:
    """A bus with several rows, such as one for each hour, takes the least."""
    table.require("bus")
    table.numbers_within("hosting_kw", 0, 1e9)
    if "control" in table.columns and "not_assessed" not in table.columns:
        raise InputError(table.name, 'this is not from an ICA. Run hosting with method = "ica".')
    found: dict[str, PublishedCapacity] = {}
    for place, text, numbers in table.records(("hosting_kw", _PROTECTION_KW)):
        if text.get("profile") == "load":
            continue
        bus = connect(feeder, text["bus"], place).bus.name
        kw, protection_kw = numbers["hosting_kw"], numbers.get(_PROTECTION_KW)
        old = found.get(bus, PublishedCapacity(kw, protection_kw, ""))
        both_kw = (old.protection_kw, protection_kw)
        least_kw = None if None in both_kw else min(own or 0.0 for own in both_kw)
        lacking = old.not_assessed or text.get("not_assessed", "")
        found[bus] = PublishedCapacity(min(kw, old.kw), least_kw, lacking)
    return found
