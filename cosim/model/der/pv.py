"""Photovoltaic arrays behind an inverter."""

from cosim.model.der.kind import DERKind

PV = DERKind("pv", label="PV", output="profile", is_solar=True, has_inverter=True)
