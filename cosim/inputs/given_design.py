"""A design as the user hands it in: its table, its schedules, and what to say about them."""

import os
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from cosim.inputs.designs import COLUMNS, DesignSource, design_table, read_design
from cosim.inputs.schedules import schedules_beside, with_schedules
from cosim.inputs.study import Study
from cosim.inputs.tables import Table
from cosim.inputs.text import is_unicode, sha256
from cosim.model.design import Design
from cosim.model.errors import Note
from cosim.model.feeder import Feeder
from cosim.model.profiles import Profiles


@dataclass(frozen=True)
class GivenDesign:
    table: Table
    file: Path | None
    schedules: Path | pd.DataFrame | None

    @classmethod
    def read(
        cls, design: DesignSource, schedules: str | os.PathLike[str] | pd.DataFrame | None
    ) -> "GivenDesign":
        table = design_table(design)
        file = None if isinstance(design, pd.DataFrame) else Path(design)
        if isinstance(schedules, pd.DataFrame):
            return cls(table, file, None if schedules.columns.empty else schedules)
        if schedules is None and file is not None and schedules_beside(file).is_file():
            schedules = schedules_beside(file)
        return cls(table, file, None if schedules is None else Path(schedules))

    def fit(self, study: Study, feeder: Feeder, profiles: Profiles) -> tuple[Design, list[Note]]:
        design = read_design(self.table, study, feeder, profiles)
        design = with_schedules(design, self.schedules, profiles, study.profiles.date_order)
        unscheduled = [unit for unit in design.units if unit.schedule_kw is None]
        findings = {
            "Storage has no schedule, and is judged standing idle": [
                unit.name for unit in unscheduled if unit.kind == "storage"
            ],
            "Units have no output at any step, so nothing puts them to the test": [
                u.name
                for u in unscheduled
                if u.kind != "storage" and not profiles.offered_kw(u).any()
            ],
            "kva is under half of kw, so most of the output is clipped": [
                unit.name for unit in design.units if unit.kva < unit.kw / 2
            ],
            "Columns of the design are ignored": [
                c for c in self.table.columns if c not in COLUMNS
            ],
        }
        if self.file is not None and not is_unicode(self.file.read_bytes()):
            findings["The design is not in Unicode, and was read as Windows-1252"] = [
                self.file.name
            ]
        if not design.units:
            findings["The design has no units, so the feeder is judged as it is"] = [
                self.table.name
            ]
        return design, [Note("suspicion", text, tuple(n)) for text, n in findings.items() if n]

    def hashes(self) -> dict[str, str]:
        files = [path for path in (self.file, self.schedules) if isinstance(path, Path)]
        return {path.name: sha256(path.read_bytes()) for path in files}
