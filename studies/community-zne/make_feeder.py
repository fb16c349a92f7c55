"""Write the stand-in network in dss_models/community from buildings.csv.

Novoa (2020), section 6.4.2, gives the voltages, the conductors and the counts (115 buses, 117
branches, three loops), but not the topology, the lengths or the transformer impedances.
"""

import math
from itertools import pairwise
from pathlib import Path

import pandas as pd

HERE = Path(__file__).parent
# (nodes from the supply outwards, conductor, feet for each span)
ARMS = [
    ([1, *range(2, 19)], "acsr4", 300),
    ([1, *range(19, 36)], "acsr4", 300),
    ([1, *range(36, 45)], "acsr4_0", 300),
    ([22, *range(45, 53), 54], "acsr4", 200),
]
LOOPS = [(18, 35), (31, 44), (10, 54)]
DROP_AMPS = 101  # 6 AWG

lines = [
    "! A meshed stand-in for the Oak View community of Novoa (2020). It is not the real network.",
    "! Written by studies/community-zne/make_feeder.py.",
    "Clear",
    "New Circuit.community bus1=n1 basekv=12.47 pu=1.01 MVAsc3=250 MVAsc1=250",
    "New LineCode.acsr4 units=mi r1=2.17 x1=0.61 r0=2.8 x0=2.2 normamps=127",
    "New LineCode.acsr4_0 units=mi r1=0.59 x1=0.61 r0=1.1 x0=2.1 normamps=340",
]
spans = [(a, b, code, feet) for nodes, code, feet in ARMS for a, b in pairwise(nodes)]
for a, b, code, feet in [*spans, *((a, b, "acsr4", 600) for a, b in LOOPS)]:
    lines.append(f"New Line.n{a}_n{b} bus1=n{a} bus2=n{b} linecode={code} length={feet} units=ft")

for b in pd.read_csv(HERE / "buildings.csv").itertuples():
    name, kva = f"b{b.building}", b.transformer_kva
    kv = 0.208 if b.sector == "residential" else 0.48
    r, x = (1.4, 1.8) if kva <= 150 else (1.2, 3.0) if kva <= 500 else (0.9, 3.5)
    # Five drops in parallel, as published, or as many as it takes to carry the transformer.
    drops = max(5, math.ceil(1.1 * kva / (math.sqrt(3) * kv) / DROP_AMPS))
    ohms = (
        f"r1={3.46 / drops:.4g} x1={0.63 / drops:.4g} r0={3.46 / drops:.4g} x0={0.63 / drops:.4g}"
    )
    lines += [
        f"New Transformer.t{b.building} buses=[n{b.node} s{b.building}] conns=[wye wye] "
        f"kvs=[12.47 {kv}] kvas=[{kva:g} {kva:g}] %loadloss={r} xhl={x}",
        f"New Line.drop{b.building} bus1=s{b.building} bus2={name} {ohms} c1=0 c0=0 "
        f"length={65 / 5280:.6f} normamps={drops * DROP_AMPS}",
        f"New Load.{name} bus1={name} kv={kv} kw={b.peak_kw} pf={b.power_factor} "
        "vminpu=0.6 vmaxpu=1.5",
    ]
lines += ["Set voltagebases=[12.47 0.48 0.208]", "CalcVoltageBases", ""]
(HERE.parents[1] / "dss_models/community/Master.dss").write_text("\n".join(lines), "utf-8")
