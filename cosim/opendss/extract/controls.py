"""Regulators and capacitor controls: their rules, and their elements' admittance in any state."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from cosim.model.arrays import Complexes, Ints
from cosim.model.feeder import Regulator
from cosim.opendss.backend.stepping import Stepper
from cosim.opendss.engine import activate, each, numbers
from cosim.opendss.extract.coverage import refuse
from cosim.opendss.reader.wiring import terminal_admittance
from cosim.powerflow.batched import network
from cosim.powerflow.batched.network import HIGHEST, LOWEST, MEAN, Controls, table

_FOLLOWS = {"max": HIGHEST, "min": LOWEST}
_MEASURES = dict(
    zip(("voltage", "current", "kvar", "powerfactor", "time"), network.MEASURES, strict=True)
)
_WHOLE_MATRIX = 1
Row = dict[str, float]


def read_controls(run: Stepper, conductors: Mapping[str, Ints]) -> Controls:
    """Before any step is solved. It leaves the controls as it found them."""
    reader, feeder, first_state = _Reader(run, conductors), run.feeder, run.state
    names = {regulator.name for regulator in feeder.regulators}
    shared = Counter(regulator.transformer for regulator in feeder.regulators)
    refuse([r.name for r in feeder.regulators if shared[r.transformer] > 1])
    acting = (
        n for n in each(run.dss, "RegControl") if int(run.dss.Properties.Value("MaxTapChange"))
    )
    refuse([name for name in acting if name not in names])
    regulators = [reader.regulator(k, own) for k, own in enumerate(feeder.regulators)]
    weights = [reader.capacitor_terms(k) for k in range(len(regulators), len(first_state))]
    capacitors = [reader.capacitor_control(name, weights) for name in each(run.dss, "CapControl")]
    run.restore(first_state)
    return Controls(
        regulators=table(network.REGULATOR, regulators),
        capacitors=table(network.CAPACITOR_CONTROL, capacitors),
        sensors=table(network.SENSOR, reader.sensors),
        terms=table(network.TERM, reader.terms),
        weights=reader.weights,
        is_switched=reader.is_switched,
        first_state=first_state,
    )


class _Reader:
    def __init__(self, run: Stepper, conductors: Mapping[str, Ints]) -> None:
        self._run, self._dss, self._conductors = run, run.dss, conductors
        self._node = run.feeder.branches.conductor_node
        self.sensors: list[Row] = []
        self.terms: list[Row] = []
        self.weights, self.is_switched = 0, np.zeros(len(self._node), bool)

    def regulator(self, k: int, regulator: Regulator) -> Row:
        setting, value = self._settings(regulator.name), self._dss.Properties.Value
        refuse([regulator.name] * (setting["InverseTime"] == "yes"))
        winding, at = int(setting["Winding"]) - 1, self._conductors[regulator.transformer.lower()]
        activate(self._dss, regulator.transformer)
        phases, is_delta = (
            self._dss.CktElement.NumPhases(),
            "delta" in value("Conns").split(",")[winding],
        )
        winding_v = (
            1000 * numbers(value("kVs"))[winding] / (1 if is_delta or phases == 1 else 3**0.5)
        )
        first, own = len(self.sensors), -1
        for (plus, minus), conductor in zip(
            regulator.sensed_nodes, regulator.sensed_conductors, strict=True
        ):
            self._sense(plus, minus, conductor)
        last = len(self.sensors)
        if setting["Bus"]:
            other = 1 if is_delta else phases
            own = self._sense(
                self._node[at[winding, 0]], self._node[at[winding, other]], at[winding, 0]
            )
        ohms_z = 0.0 if setting["Bus"] else float(setting["LDC_Z"]) / float(setting["CTPrim"])
        drop = 0j if ohms_z else regulator.drop_per_amp
        reach = regulator.tap_step * regulator.taps / 2
        way = 1 if regulator.tap_winding == winding + 1 else -1
        return {
            "weight": self._regulator_terms(k, regulator, at.ravel()),
            **{"first_sensor": first, "last_sensor": last, "own_sensor": own},
            "follows": _FOLLOWS.get(regulator.follows, HIGHEST),
            "most_taps": int(setting["MaxTapChange"]),
            **{"pt_ratio": regulator.pt_ratio, "own_pt_ratio": float(setting["PTRatio"])},
            **{"ohms_r": drop.real, "ohms_x": drop.imag, "ohms_z": ohms_z},
            **{"target_v": regulator.target_v, "band_v": regulator.band_v},
            "limit_v": float(setting["VLimit"]) or np.inf,
            "tap_per_v": way * float(setting["PTRatio"]) / winding_v,
            "tap_step": regulator.tap_step,
            "lowest_tap": round(regulator.neutral_tap - reach, 9),
            "highest_tap": round(regulator.neutral_tap + reach, 9),
            "delay_s": regulator.delay_s,
        }

    def _regulator_terms(self, k: int, regulator: Regulator, conductors: Ints) -> int:
        """Three readings give the three terms, and a fourth shows whether that is all."""
        reach = regulator.tap_step * regulator.taps / 2
        taps = regulator.neutral_tap + reach * np.array([-1, 0, 1, 0.4])
        readings = np.array([self._admittance(regulator.transformer, k, tap) for tap in taps])
        weights, flat = taps[:, None] ** -np.arange(3.0), readings.reshape(4, -1)
        terms, size = np.linalg.solve(weights[:3], flat[:3]), np.abs(flat).max(axis=0)
        refuse([regulator.name] * bool((np.abs(weights[3] @ terms - flat[3]) > 1e-9 * size).any()))
        terms[np.abs(terms) < 1e-12 * size] = 0
        return self._add_terms(conductors, terms)

    def capacitor_terms(self, k: int) -> int:
        name, mask = self._run.feeder.control_names[k], int(self._run.state[k])
        refuse([name] * bool(mask & (mask + 1)))  # its steps are not in service in their order
        self._dss.Capacitors.Name(name.partition(".")[2])
        masks = 2 ** np.arange(1, self._dss.Capacitors.NumSteps() + 1) - 1
        readings = np.array([self._admittance(name, k, mask).ravel() for mask in masks])
        return self._add_terms(
            self._conductors[name.lower()].ravel(), np.diff(readings, axis=0, prepend=0)
        )

    def capacitor_control(self, name: str, weights: list[int]) -> Row:
        setting, feeder, dss = self._settings(name), self._run.feeder, self._dss
        is_covered = setting["Type"] in _MEASURES and setting["Element"] in self._conductors
        refuse([name] * (not is_covered or bool(setting["VBus"] or setting["UserModel"])))
        at, measures = self._conductors[setting["Element"]], _MEASURES[setting["Type"]]
        terminal = at[int(setting["Terminal"]) - 1]
        activate(dss, setting["Element"])
        watched_phases = dss.CktElement.NumPhases()
        dss.Capacitors.Name(setting["Capacitor"])
        phases, steps = dss.CktElement.NumPhases(), dss.Capacitors.NumSteps()
        kvar, first = sum(numbers(dss.Properties.Value("kvar"))), len(self.sensors)
        for plus, minus in self._voltages(setting["PTPhase"], terminal, watched_phases, phases):
            self._sense(plus, minus, terminal[0])
        first_current, ct_phase = len(self.sensors), setting["CTPhase"]
        # The engine reads a single phase's current at the first terminal, whichever is asked for.
        for conductor in [at.flat[int(ct_phase) - 1]] if ct_phase.isdigit() else terminal[:phases]:
            self._sense(0, 0, conductor)
        first_power = len(self.sensors)
        for conductor in terminal:
            self._sense(self._node[conductor], 0, conductor)
        pt_ratio = float(setting["PTRatio"])
        ratio = {network.VOLTAGE: pt_ratio, network.CURRENT: float(setting["CTRatio"])}.get(
            measures, 1
        )
        on, off = (float(setting[key]) * ratio for key in ("OnSetting", "OffSetting"))
        if measures == network.POWER_FACTOR:  # from 0 to 2, where above 1 is leading
            on, off = (2 + factor if factor < 0 else factor for factor in (on, off))
        has_override = setting["VoltOverride"] == "yes" and measures != network.VOLTAGE
        own = [n.lower() for n in feeder.switched_capacitors].index(
            f"capacitor.{setting['Capacitor']}"
        )
        return {
            **{"state": len(feeder.regulators) + own, "weight": weights[own], "steps": steps},
            **{"measures": measures, "on": on, "off": off},
            **{"first_voltage": first, "first_current": first_current},
            **{"first_power": first_power, "last_sensor": len(self.sensors)},
            "voltage_follows": _FOLLOWS.get(setting["PTPhase"], MEAN),
            "current_follows": _FOLLOWS.get(ct_phase, MEAN),
            "on_below_v": float(setting["VMin"]) * pt_ratio if has_override else -np.inf,
            "off_above_v": float(setting["VMax"]) * pt_ratio if has_override else np.inf,
            "least_kvar": kvar * float(setting["pctMinkvar"]) / 100,
            "step_kvar": kvar / steps / 2,
            **{"on_delay_s": float(setting["Delay"]), "off_delay_s": float(setting["DelayOff"])},
            "dead_time_s": float(setting["DeadTime"]),
        }

    def _voltages(self, phase: str, terminal: Ints, watched: int, phases: int) -> Iterator[Ints]:
        """For the active capacitor, which has `phases`, on an element of `watched` phases."""
        nodes = np.pad(self._node[terminal], (0, phases))
        if not phase.isdigit():
            yield from np.c_[nodes[:watched], np.zeros(watched, int)]
        else:
            other = nodes[int(phase) % phases] if self._dss.Capacitors.IsDelta() else 0
            yield np.array([nodes[int(phase) - 1], other])

    def _settings(self, name: str) -> dict[str, str]:
        activate(self._dss, name)
        keys = self._dss.Element.AllPropertyNames()
        return {key: self._dss.Properties.Value(key).lower() for key in keys}

    def _sense(self, plus: Any, minus: Any, conductor: Any) -> int:
        self.sensors.append({"plus": plus, "minus": minus, "conductor": conductor})
        return len(self.sensors) - 1

    def _admittance(self, element: str, control: int, position: float) -> Complexes:
        state = self._run.state.copy()
        state[control] = position
        self._run.restore(state)
        self._dss.YMatrix.BuildYMatrixD(_WHOLE_MATRIX, False)
        activate(self._dss, element)
        return terminal_admittance(self._dss)

    def _add_terms(self, conductors: Ints, terms: Complexes) -> int:
        """From a flat primitive matrix for each weight. Returns the first of those."""
        first, self.is_switched[conductors] = self.weights, True
        self.weights += len(terms)
        for weight, entry in zip(*np.nonzero(terms), strict=True):
            row, column = conductors[list(divmod(entry, len(conductors)))]
            value = terms[weight, entry]
            self.terms.append(
                {"conductor": row, "by_conductor": column, "node": self._node[column]}
                | {"weight": first + weight, "real": value.real, "imag": value.imag}
            )
        return first
