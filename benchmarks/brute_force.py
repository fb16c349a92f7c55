"""Hosting capacity by bisection over every step, in plain OpenDSS: the script that cosim replaces.

From a results folder it takes the feeder on the study's shapes, the names of what is judged, and
how a unit connects. Its baseline, limits and PVSystem are its own.
"""

import re
from typing import Any

import numpy as np

import cosim


class BruteForce:
    """Default limits. Controls carry over, and no step may be worse than in the baseline.

    It gives no leeway to a tap that differs from the baseline's, and takes no note of direction.
    """

    def __init__(self, dss: Any, results: cosim.Results, pv: np.ndarray) -> None:
        self.dss, self._results, self._pv = dss, results, pv
        self._compile()
        self._index()
        series = []
        for _ in pv:
            dss.Solution.Solve()
            series.append(self._values().astype(np.float32))
        bare, nodes = np.array(series), len(self._plus)
        loadings = bare.shape[1] - 2 * nodes
        limit = np.r_[np.full(nodes, 1.05), np.full(nodes, -0.95), np.ones(loadings)]
        room = np.r_[np.full(2 * nodes, 0.002), np.full(loadings, 0.01)]
        is_old = (bare > limit + 1e-6).any(axis=0)
        self._allowed = np.where(is_old, np.maximum(bare + room, limit), limit) + 1e-6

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
        for allowed in self._allowed:
            try:
                dss.Solution.Solve()
            except dss.DSSException:
                return False
            if not dss.Solution.Converged() or not (self._values() <= allowed).all():
                return False
        return True

    def _compile(self) -> None:
        self.dss(f'Compile "{self._results.path / "dss/Master.dss"}"\nSet number=1')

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
        self._normal_amps, ratings = np.full(pd.Count(), np.inf), []
        sizes = zip(pd.AllNames(), pd.AllNumTerminals(), pd.AllNumConductors(), strict=True)
        for i, (name, terminals, conductors) in enumerate(sizes):
            kvas = [np.inf] * terminals
            dss.Circuit.SetActiveElement(name)
            if name in judged and not name.startswith("Transformer."):
                self._normal_amps[i] = dss.CktElement.NormalAmps()
            elif name in judged:
                kvas = [float(kva) for kva in re.findall(r"[\d.e+]+", dss.Properties.Value("kVAs"))]
            phases = dss.CktElement.NumPhases()
            if phases == 1 and terminals == 3:  # centre-tapped
                kvas[1:] = [kvas[0] / 2] * 2
            # A conductor's power stands for its coil's, which is exact for a grounded wye.
            ratings += [kva / phases for kva in kvas for _ in range(conductors)]
        self._kva = np.array(ratings)
        sizes = np.multiply(pd.AllNumTerminals(), pd.AllNumConductors())
        self._first_conductor = np.cumsum(sizes) - sizes

    def _values(self) -> np.ndarray:
        dss = self.dss
        volts = np.append(np.asarray(dss.Circuit.AllBusVolts()).view(complex), 0)
        pu = np.abs(volts[self._plus] - volts[self._minus]) / self._base_v
        kva = np.abs(np.asarray(dss.PDElements.AllPowers()).view(complex))
        loading = np.maximum(
            np.maximum.reduceat(kva / self._kva, self._first_conductor),
            np.asarray(dss.PDElements.AllMaxCurrents(True)) / self._normal_amps,
        )
        return np.r_[pu, -pu, loading]
