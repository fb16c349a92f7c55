"""The power in each winding of a transformer, and in each phase of a winding."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from cosim.opendss.engine import Engine, numbers
from cosim.opendss.wiring import Delivery

Power = list[tuple[int, int, float]]  # a sum of weight x node's volts x conductor's conjugate amps


@dataclass(frozen=True)
class Windings:
    element: Delivery
    kvas: Sequence[float]  # the nameplate, not NormHkVA (110 %) or NormAmps (winding 1 only)
    is_delta: Sequence[bool]
    coil_kv: Sequence[float]
    leakage: Sequence[float]  # each winding's reactance in the star equivalent of three

    @classmethod
    def read(cls, dss: Engine, element: Delivery) -> "Windings":
        """Of the active element."""
        value, is_auto = dss.Properties.Value, element.kind == "AutoTrans"
        is_delta = [word.strip() == "delta" for word in value("Conns").strip("[] ,").split(",")]
        taps, kvas = numbers(value("Taps")), numbers(value("kVAs"))
        coil_kv = [
            kv * tap / (1 if delta else np.sqrt(3))
            for kv, tap, delta in zip(element.rated_kv, taps, is_delta, strict=True)
        ]
        leakage = []
        if len(kvas) == 3 and not is_auto:
            x12, x13, x23 = numbers(value("XSCArray"))
            leakage = [x12 + x13 - x23, x12 + x23 - x13, x13 + x23 - x12]
        return cls(element, kvas, is_delta, coil_kv, leakage)

    def whole(self) -> list[Power]:
        """Each winding over all its phases, as a share of its nameplate."""
        return [self._through(w, kva) for w, kva in enumerate(self.kvas)]

    def by_phase(self) -> list[Power]:
        """Each coil, and each half of a centre tap, over its share of the nameplate."""
        element, kvas = self.element, self.kvas
        if element.phases == 1:
            halves = self._centre_tapped()
            return [
                self._through(w, min(kva, max(kvas) / 2) if w in halves else kva)
                for w, kva in enumerate(kvas)
            ]
        return [
            [
                (node, conductor, sign * weight * 1e-3 * element.phases / kva)
                for node, sign in ((element.nodes[w, start], 1), (element.nodes[w, end], -1))
                for conductor, weight in amps.items()
                if node
            ]
            for w, kva in enumerate(kvas)
            for start, end, amps in self._coils(w)
        ]

    def _through(self, winding: int, kva: float) -> Power:
        pairs = zip(self.element.nodes[winding], self.element.conductors[winding], strict=True)
        return [(node, conductor, 1e-3 / kva) for node, conductor in pairs]

    def _centre_tapped(self) -> set[int]:
        """Two windings of one voltage that are joined at one end, and have opposite live ends."""
        element = self.element
        if len(self.kvas) != 3:
            return set()
        for a, b in ((1, 2), (0, 1)):
            is_joined = len({*element.nodes[a]} & {*element.nodes[b]}) == 1
            is_in_series = (element.nodes[a] == element.nodes[b][::-1]).any()
            if element.rated_kv[a] == element.rated_kv[b] and is_joined and is_in_series:
                return {a, b}
        return set()

    def _coils(self, winding: int) -> list[tuple[int, int, Mapping[int, float]]]:
        """The two ends of each coil among the winding's terminals, and its current."""
        element, at = self.element, self.element.conductors[winding]
        if not self.is_delta[winding]:
            if element.kind == "AutoTrans":  # rated for what passes through it
                return [(k, element.phases + k, {at[k]: 1.0}) for k in range(element.phases)]
            return [(k, element.phases, {at[k]: 1.0}) for k in range(element.phases)]
        if element.phases == 2:  # an open delta: the corner of both coils has twice the admittance
            own = at[:3] - element.first_conductor
            corner = int(np.abs(np.asarray(element.admittance)[own, own]).argmax())
            return [(k, corner, {at[k]: 1.0}) for k in range(3) if k != corner]
        circulating = self._circulating(winding)
        return [
            (k, (k + 1) % 3, {at[k]: 1 / 3, at[(k + 1) % 3]: -1 / 3, **circulating})
            for k in range(3)
        ]

    def _circulating(self, delta: int) -> dict[int, float]:
        """The current round a delta, which balances the ampere-turns of zero sequence in a wye.

        No terminal of the delta shows it. Two deltas share it inversely to their reactances.
        """
        element, found = self.element, dict[int, float]()
        if element.kind == "AutoTrans":
            return found
        others = [w for w, is_delta in enumerate(self.is_delta) if is_delta and w != delta]
        share = 1.0
        if others and self.leakage:
            share = self.leakage[others[0]] / (self.leakage[others[0]] + self.leakage[delta])
        local = element.conductors - element.first_conductor
        for wye in (w for w, is_delta in enumerate(self.is_delta) if not is_delta):
            # The wye's first coil is wound with the delta's coil from 1 to 2, or from 1 to 3.
            to_second, to_third = np.abs(np.asarray(element.admittance))[
                local[delta, 1:3], local[wye, 0]
            ]
            turns = self.coil_kv[wye] / self.coil_kv[delta] * (-1 if to_second > to_third else 1)
            found |= dict.fromkeys(element.conductors[wye, :3].tolist(), share * turns / 3)
        return found
