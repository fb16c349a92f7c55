"""Hosting capacity by bisection over every step, in plain OpenDSS: the script that cosim replaces.

From a results folder it takes the feeder on the study's shapes, the names of what is judged, and
how a unit connects. Its baseline, limits and PVSystem are its own.
"""

import re
from typing import Any

import numpy as np

import cosim


class BruteForce:
    """Default limits under `no_worse`; each step starts from the baseline's taps and capacitors."""

    def __init__(self, dss: Any, results: cosim.Results, pv: np.ndarray) -> None:
        self.dss, self._results, self._pv = dss, results, pv
        self._compile()
        self._index()
        self._regulated = [(r.Transformer(), r.TapWinding()) for r in dss.RegControls]
        self._banks = [f"Capacitor.{control.Capacitor()}" for control in dss.CapControls]
        self._taps, self._is_open, worst = [], [], -np.inf
        for _ in pv:
            dss.Solution.Solve()
            self._taps.append([self._tap(name, winding) for name, winding in self._regulated])
            self._is_open.append([self._opened(bank) for bank in self._banks])
            worst = np.maximum(worst, self._values())
        nodes, loadings = len(self._plus), len(worst) - 2 * len(self._plus)
        limit = np.r_[np.full(nodes, 1.05), np.full(nodes, -0.95), np.ones(loadings)]
        room = np.r_[np.full(2 * nodes, 0.002), np.full(loadings, 0.01)]
        self._allowed = np.where(worst > limit + 1e-6, worst + room, limit) + 1e-6

    def capacity_kw(self, bus: str, max_kw: float, within: float, volt_var: bool = False) -> float:
        if self.holds(bus, max_kw, volt_var):
            return max_kw
        low, high = 0.0, max_kw
        while high - low > within * high and high > 0.01:
            middle = (low + high) / 2
            low, high = (middle, high) if self.holds(bus, middle, volt_var) else (low, middle)
        return low

    def holds(self, bus: str, kw: float, volt_var: bool = False) -> bool:
        """Stops at the first step that fails."""
        dss = self.dss
        self._compile()
        self._add_pv(bus, kw, volt_var)
        for taps, is_open in zip(self._taps, self._is_open, strict=True):
            for bank, was_open in zip(self._banks, is_open, strict=True):
                if self._opened(bank) != was_open:
                    verb, state = ("Open", 0) if was_open else ("Close", 1)
                    dss(f"Edit {bank} states=[{state}]\n{verb} {bank} term=1")
            for (name, winding), tap in zip(self._regulated, taps, strict=True):
                if self._tap(name, winding) != tap:
                    dss.Transformers.Tap(tap)
            try:
                dss.Solution.Solve()
            except dss.DSSException:
                return False
            if not dss.Solution.Converged() or not (self._values() <= self._allowed).all():
                return False
        return True

    def _compile(self) -> None:
        self.dss(f'Compile "{self._results.path / "dss/Master.dss"}"\nSet number=1')

    def _tap(self, name: str, winding: int) -> float:
        self.dss.Transformers.Name(name)
        self.dss.Transformers.Wdg(winding)
        return self.dss.Transformers.Tap()

    def _opened(self, bank: str) -> bool:
        self.dss.Circuit.SetActiveElement(bank)
        return self.dss.CktElement.IsOpen(1, 0)

    def _add_pv(self, bus: str, kw: float, volt_var: bool) -> None:
        dss, hosting = self.dss, self._results.hosting
        connection = hosting.loc[hosting["bus"] == bus, "connection"].iloc[0]
        dss.Circuit.SetActiveBus(bus)
        nodes = ".".join(str(node) for node in sorted(dss.Bus.Nodes()) if node < 4)
        kv = int(re.findall(r"(\d+) V", connection)[0]) / 1000
        ratio = min((1, 3**0.5, 2), key=lambda ratio: abs(ratio * dss.Bus.kVBase() - kv))
        dss(f"New LoadShape.brute npts={len(self._pv)} sinterval={self._results.summary['step_s']}")
        dss.LoadShape.PMult(self._pv)
        dss(
            f"New PVSystem.brute bus1={bus}.{nodes} phases={3 if 'three' in connection else 1} "
            f"conn={'delta' if 'delta' in connection else 'wye'} kV={ratio * dss.Bus.kVBase()} "
            f"kVA={kw} Pmpp={kw} %CutIn=0 %CutOut=0 vminpu=0.6 vmaxpu=1.5 yearly=brute"
        )
        if volt_var:  # IEEE 1547 Category B; InvControl sees a grounded wye unit's voltage rightly
            dss(
                f"~ kvarMax={0.44 * kw} kvarMaxAbs={0.44 * kw} %PminNoVars=5 %PminkvarMax=20\n"
                "New XYCurve.brute npts=6 Xarray=[0 .92 .98 1.02 1.08 3] Yarray=[1 1 0 0 -1 -1]\n"
                "New InvControl.brute DERList=[PVSystem.brute] mode=voltvar vvc_curve1=brute "
                "RefReactivePower=VARMAX VarChangeTolerance=0.0002 VoltageChangeTolerance=1e-5 "
                "deltaQ_factor=0.3"
            )

    def _index(self) -> None:
        dss, labels = self.dss, self._results.timeseries
        at = {name: i for i, name in enumerate(dss.Circuit.AllNodeNames())}
        pairs = []
        for name in labels["node"].values.tolist():
            bus, a, *b = name.split(".")
            dss.Circuit.SetActiveBus(bus)
            minus = at.get(f"{bus}.{b[0] if b else 4}", -1)
            pairs.append((at[f"{bus}.{a}"], minus, 1000 * dss.Bus.kVBase() * (3**0.5 if b else 1)))
        self._plus, self._minus, self._base_v = map(np.array, zip(*pairs, strict=True))

        pd, judged = dss.PDElements, set(labels["element"].values.tolist())
        self._normal_amps, windings, first = np.full(pd.Count(), np.inf), [], 0
        sizes = zip(pd.AllNames(), pd.AllNumTerminals(), pd.AllNumConductors(), strict=True)
        for i, (name, terminals, conductors) in enumerate(sizes):
            kvas = [np.inf] * terminals
            dss.Circuit.SetActiveElement(name)
            if name in judged and name.startswith("Line."):
                self._normal_amps[i] = dss.CktElement.NormalAmps()
            elif name in judged:
                kvas = [float(kva) for kva in re.findall(r"[\d.e+]+", dss.Properties.Value("kVAs"))]
            windings += [(first + k * conductors, kva) for k, kva in enumerate(kvas)]
            first += terminals * conductors
        self._first_conductor, self._kva = map(np.array, zip(*windings, strict=True))
        self._first_terminal = np.cumsum(pd.AllNumTerminals()) - pd.AllNumTerminals()

    def _values(self) -> np.ndarray:
        dss = self.dss
        volts = np.append(np.asarray(dss.Circuit.AllBusVolts()).view(complex), 0)
        pu = np.abs(volts[self._plus] - volts[self._minus]) / self._base_v
        kva = np.add.reduceat(
            np.asarray(dss.PDElements.AllPowers()).view(complex), self._first_conductor
        )
        loading = np.maximum(
            np.maximum.reduceat(np.abs(kva) / self._kva, self._first_terminal),
            np.asarray(dss.PDElements.AllMaxCurrents(True)) / self._normal_amps,
        )
        return np.r_[pu, -pu, loading]
