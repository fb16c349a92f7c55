"""Write a small random feeder, study and design from a seed.

A bus's first letter tells its service, which is all that `plain_judge` knows beside the files:
p is 12.47 kV wye, w is 480 V wye, n is 400 V with a neutral wire, d is 480 V ungrounded delta, and
s is 120/240 V split-phase.
"""

import random
from datetime import datetime, timedelta
from math import pi, sin

WINDOW = "vminpu=0.6 vmaxpu=1.5"
WIRES = """
New WireData.phase rac=0.2 runits=km gmrac=0.55 gmrunits=cm radius=0.75 radunits=cm normamps=250
New WireData.thin rac=0.87 runits=km gmrac=0.27 gmrunits=cm radius=0.37 radunits=cm normamps=90
New LineGeometry.street nconds=4 nphases=4 reduce=no
~ cond=1 wire=phase x=-0.3 h=8 units=m
~ cond=2 wire=phase x=0 h=8 units=m
~ cond=3 wire=phase x=0.3 h=8 units=m
~ cond=4 wire=thin x=0 h=7.7 units=m"""


def write_study(seed, folder):
    """Returns the study file, the design file, and the bus that its `[hosting]` asks about."""
    writer = _Writer(random.Random(seed))
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in writer.files().items():
        (folder / name).write_text(text, encoding="utf-8")
    return folder / "study.toml", folder / "design.csv", writer.hosting_bus


class _Writer:
    def __init__(self, rng):
        self.rng, self.lines, self.sites, self.has_controls = rng, [], {}, False
        self.in_scenarios = rng.random() < 0.25

    def chance(self, share):
        return self.rng.random() < share

    def between(self, low, high):
        return round(self.rng.uniform(low, high), 4)

    def add(self, *lines):
        self.lines += lines

    def files(self):
        self.primary()
        for number in range(self.rng.randint(1, 3)):
            service = self.rng.choice(
                [self.wye, self.four_wire, self.delta, self.split, self.tertiary]
            )
            service(number, self.rng.choice(self.trunk))
        self.controls()
        self.existing()
        self.add("Set voltagebases=[12.47 0.48 0.4 0.207846097]", "CalcVoltageBases")
        self.add(*["Set maxiterations=100 maxcontroliter=100", "Solve"] * self.chance(0.5))
        return {"Master.dss": "\n".join([*self.lines, ""]), **self.study()}

    def shape(self):
        """As ` yearly=NAME` or ` daily=NAME`. Scenarios only say where a daily one stands."""
        name, rng = f"shape{len(self.lines)}", self.rng
        points = 24 if self.in_scenarios else rng.choice([24, 24, 7, 48, 168])
        values = " ".join(str(self.between(0.1, 1)) for _ in range(points))
        words = f"npts={points} interval=1 mult=[{values}]"
        if not self.in_scenarios and self.chance(0.3):
            hours = " ".join(map(str, [0, *sorted(rng.sample(range(1, 24), 3)), 24]))
            values = " ".join(str(self.between(0.1, 1)) for _ in range(5))
            words = f"npts=5 interval=0 hour=[{hours}] mult=[{values}]"
            words += f" interpolation={rng.choice(['avg', 'edge'])}"
        self.add(f"New LoadShape.{name} {words}")
        return f" {rng.choice(['yearly', 'daily'])}={name}"

    def load(self, bus, kv, kw, more=""):
        shape = self.shape() if self.chance(0.6) else ""
        self.add(
            f"New Load.l{len(self.lines)} bus1={bus} kv={kv} kw={kw:.2f} {more} {WINDOW}"
            f" pf={self.between(0.85, 1)} model={self.rng.choice([1, 1, 2, 5])}{shape}"
        )

    def line(self, name, first, second, phases=3):
        r = self.between(0.3, 1.8)
        self.add(
            f"New Line.{name} phases={phases} bus1={first} bus2={second} r1={r} x1={1.5 * r:.4f}"
            f" r0={2.5 * r:.4f} x0={4 * r:.4f} c1=0 c0=0 normamps={self.rng.choice([70, 150, 300])}"
        )

    def primary(self):
        rng = self.rng
        pu = rng.choice([1.0, 1.02, 1.03, 1.04, self.between(0.98, 1.056)])
        self.add(
            "Clear", f"New Circuit.c bus1=p0 basekv=12.47 pu={pu} MVAsc3=400 MVAsc1=380", WIRES
        )
        self.trunk, last = [f"p{k}" for k in range(1, rng.randint(3, 5))], "p0"
        for bus in self.trunk:
            if bus == "p2" and self.chance(0.45):
                last = self.regulator(last)
            self.line(bus, last, bus)
            self.load(bus, 12.47, self.between(50, 600), f"conn={rng.choice(['wye', 'delta'])}")
            self.sites[bus] = self.sites[f"{bus}.{rng.randint(1, 3)}"] = 1500
            last = bus
        if self.chance(0.5):
            phase = rng.randint(1, 3)
            self.line("lateral", f"{rng.choice(self.trunk)}.{phase}", f"plat.{phase}", 1)
            self.load(f"plat.{phase}", 7.2, self.between(20, 300), "phases=1")
            self.sites[f"plat.{phase}"] = 500
        if self.chance(0.35):
            self.tie(last)

    def regulator(self, bus):
        self.has_controls = True
        setting = f"winding=2 vreg={self.rng.randint(119, 126)} band={self.rng.choice([2, 3])}"
        setting += " ptratio=60" + " ctprim=100 r=2 x=3" * self.chance(0.4)
        for phase in ["", *[".1", ".2", ".3"]][slice(0, 1) if self.chance(0.5) else slice(1, 4)]:
            kv, name = (7.2, f"reg{phase[1:]}") if phase else (12.47, "reg")
            self.add(
                f"New Transformer.{name} phases={1 if phase else 3} kvs=[{kv} {kv}] xhl=0.01"
                f" buses=[{bus}{phase} preg{phase}] kvas=[6000 6000] %loadloss=0.001",
                f"New RegControl.{name} transformer={name} {setting}",
            )
        return "preg"

    def tie(self, bus):
        other = "p0"
        if self.chance(0.5):
            other = "pfar"
            self.add("New Vsource.far bus1=pfar0 basekv=12.47 pu=1.01 MVAsc3=300 MVAsc1=280")
            self.line("far", "pfar0", other)
            self.load(other, 12.47, self.between(100, 500))
            self.sites[other] = 1000
        self.line("tie", bus, other)
        watching = "monitoredobj=Line.tie switchedobj=Line.tie"
        choices = [
            f"New Recloser.tie {watching} phasetrip=9000 groundtrip=9000 normal=open",
            f"New Relay.tie {watching} phasetrip=9000 groundtrip=9000 state=open normal=closed",
            f"New Fuse.tie {watching} ratedcurrent=9000 normal=[open open open]",
            "New SwtControl.tie switchedobj=Line.tie normal=open",
            "Open Line.tie 1",
            "",
        ]
        self.add(self.rng.choice(choices))

    def transformer(self, name, buses, conns, kv):
        kva = self.rng.choice([75, 150, 300])
        self.add(
            f"New Transformer.{name} phases=3 buses=[{buses}] conns=[{conns}] kvs=[12.47 {kv}]"
            f" kvas=[{kva} {kva}] xhl={self.between(2, 5)} %loadloss=1"
            f" leadlag={self.rng.choice(['lag', 'lead'])}"
        )
        return kva

    def wye(self, number, bus):
        name, rng = f"w{number}", self.rng
        kva = self.transformer(name, f"{bus} {name}", f"{rng.choice(['wye', 'delta'])} wye", 0.48)
        self.load(name, 0.48, kva * self.between(0.1, 1.2))
        self.load(f"{name}.{rng.randint(1, 3)}", 0.277, kva * self.between(0, 0.15), "phases=1")
        self.sites |= {name: kva, f"{name}.{rng.randint(1, 3)}": kva / 3, f"{name}.1.2": kva / 2}

    def tertiary(self, number, bus):
        name, kva = f"w{number}", 300
        self.add(
            f"New Transformer.{name} phases=3 windings=3 buses=[{bus} {name} d{number}]"
            f" conns=[{self.rng.choice(['wye', 'delta'])} wye delta] kvs=[12.47 0.48 0.48]"
            f" kvas=[{kva} {kva} 100] xhl=5 xht=9 xlt=6 %rs=[0.2 0.2 0.2]"
        )
        self.load(f"{name}.1", 0.277, self.between(5, 80), "phases=1")
        self.load(f"d{number}", 0.48, self.between(5, 60), "conn=delta")
        self.sites |= {name: kva, f"{name}.2": kva / 3, f"d{number}": 100}

    def four_wire(self, number, bus):
        first, end, rng = f"n{number}", f"n{number}end", self.rng
        kva = self.transformer(first, f"{bus} {first}.1.2.3.4", "delta wye", 0.4)
        self.add(
            f"New Reactor.{first} phases=1 bus1={first}.4 bus2={first}.0 r=0.1 x=0",
            f"New Line.{first} bus1={first}.1.2.3.4 bus2={end}.1.2.3.4 geometry=street"
            f" length={rng.randint(10, 80)} units=m",
        )
        for phase in rng.sample([1, 2, 3], rng.randint(1, 3)):
            self.load(f"{end}.{phase}.4", 0.23094, self.between(2, 26), "phases=1")
        self.sites |= {end: kva, f"{end}.{rng.randint(1, 3)}": 25}

    def delta(self, number, bus):
        name = f"d{number}"
        conns = f"{self.rng.choice(['wye', 'delta'])} delta"
        kva = self.transformer(name, f"{bus} {name}", conns, 0.48)
        self.load(name, 0.48, kva * self.between(0.1, 1), "conn=delta")
        self.load(f"{name}.2.3", 0.48, kva * self.between(0, 0.3), "phases=1 conn=delta")
        self.sites |= {name: kva, f"{name}.1.2": kva / 2}

    def split(self, number, bus):
        first, end, kva = f"s{number}", f"s{number}end", self.rng.choice([15, 25, 50])
        self.add(
            f"New Transformer.{first} phases=1 windings=3 kvs=[7.2 0.12 0.12] %rs=[0.6 1.2 1.2]"
            f" buses=[{bus}.{self.rng.randint(1, 3)}.0 {first}.1.0 {first}.0.2]"
            f" kvas=[{kva} {kva} {kva}] xhl=2 xht=2 xlt=1.4",
            f"New Line.{first} phases=2 bus1={first}.1.2 bus2={end}.1.2 normamps=180"
            " rmatrix=[0.02 | 0.005 0.02] xmatrix=[0.01 | 0.003 0.01] cmatrix=[0 | 0 0]",
        )
        self.load(f"{end}.1.2", 0.24, kva * self.between(0.1, 1.1), "phases=1")
        self.load(f"{end}.1", 0.12, kva * self.between(0, 0.2), "phases=1")
        self.sites |= {f"{end}.1.2": kva, f"{end}.2": kva / 2}

    def controls(self):
        if not self.chance(0.4):
            return
        self.has_controls, bus = True, self.rng.choice(self.trunk)
        settings = [
            f"type=voltage ptratio=60 onsetting={self.rng.randint(117, 121)} offsetting=126",
            "type=kvar onsetting=350 offsetting=-350",
            f"type=time onsetting={self.rng.randint(6, 11)} offsetting={self.rng.randint(14, 20)}",
        ]
        self.add(
            f"New Capacitor.bank bus1={bus} kv=12.47 kvar=450 states=[{self.rng.randint(0, 1)}]",
            f"New CapControl.bank capacitor=bank element=Line.{bus} {self.rng.choice(settings)}",
        )

    def existing(self):
        def at():
            return f"bus1={self.rng.choice(self.trunk)} kv=12.47 {WINDOW}"

        kw = self.between(100, 1500)
        if self.chance(0.3):
            shape = self.shape()
            self.add(f"New PVSystem.old {at()} pmpp={kw} kva={kw} irradiance=1{shape}")
        if self.chance(0.25):
            shape = self.shape()
            self.add(f"New Generator.old {at()} kw={kw / 2} pf=1{shape}")
        if self.chance(0.15):
            points = 24 if self.in_scenarios else 31
            prices = " ".join(str(self.rng.choice([20, 90])) for _ in range(points))
            self.add(
                f"New PriceShape.market npts={points} interval=1 price=[{prices}]",
                "Set pricecurve=market",
                f"New Generator.peaker {at()} kw={kw / 2} pf=1 dispmode=price dispvalue=50",
            )
        if self.chance(0.15):
            shape = self.shape()
            self.add(
                f"New Storage.old {at()} kwrated=300 kva=300 kwhrated=900 %stored=70{shape}"
                " dischargetrigger=0.7 chargetrigger=0.3"
            )

    def study(self):
        rng = self.rng
        rule = rng.choice(["no_worse", "no_worse", "no_worse", "peak", "strict"])
        self.hosting_bus = rng.choice(list(self.sites))
        controls = ["unity", "unity", "fixed_pf", *["volt_var"] * (not self.has_controls)]
        study = [
            '[feeder]\nmaster = "Master.dss"',
            f'[limits]\npreexisting = "{rule}"',
            "transformer_per_phase = false" * self.chance(0.1),
            "[inverters]\npower_factor = -0.95",
            f"[source]\nmax_export_kw = {rng.choice([0, 500, 1500])}" * self.chance(0.15),
            f'[hosting]\nbuses = ["{self.hosting_bus}"]\nby_criterion = false',
            f'control = "{rng.choice(controls)}"\nmax_kw = {6 * self.sites[self.hosting_bus]}',
        ]
        design = ["name,kind,bus,kw,control"]
        for k, bus in enumerate(rng.sample(list(self.sites), rng.randint(1, 2))):
            kw = self.sites[bus] * rng.choice([0.002, 0.05, 0.3, 1, 1.6]) * self.between(0.5, 1)
            design.append(f"u{k},pv,{bus},{kw:.3f},{rng.choice(controls)}")
        files = self.scenarios(study) if self.in_scenarios else self.series(study)
        return files | {"study.toml": "\n".join(study), "design.csv": "\n".join([*design, ""])}

    def sun(self, hour):
        return round(max(sin(pi * (hour - 5.5) / 13), 0) * self.rng.choice([1, 1, 0.8, 0.3]), 3)

    def series(self, study):
        start = datetime(2021, 1, 1) + timedelta(
            self.rng.randint(0, 40), 3600 * self.rng.randint(5, 12)
        )
        times = [start + timedelta(hours=k) for k in range(self.rng.randint(6, 36))]
        columns = {"pv": [self.sun(time.hour) for time in times]}
        if self.chance(0.5):
            columns["load"] = [self.between(0.2, 1.15) for _ in times]
        study += ["[profiles]", *(f'{key} = "{key}.csv"' for key in columns)]
        return {
            f"{key}.csv": "time,value\n"
            + "".join(f"{t},{v}\n" for t, v in zip(times, values, strict=True))
            for key, values in columns.items()
        }

    def scenarios(self, study):
        study.append('[scenarios]\ntable = "scenarios.csv"')
        has_load, rows = self.chance(0.7), []
        for number in range(self.rng.randint(2, 6)):
            first = self.rng.randint(0, 20) if number else 12
            for hour in range(first, first + self.rng.choice([1, 1, 3])):
                load = f",{self.between(0.2, 1.15)}" * has_load
                rows.append(f"case{number},{hour},{self.sun(hour)}{load}\n")
        return {"scenarios.csv": "scenario,hour,pv" + ",load" * has_load + "\n" + "".join(rows)}
