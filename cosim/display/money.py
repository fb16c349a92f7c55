"""The closing lines on money, goals and linear models."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cosim.results.opening import Results


def money_facts(summary: Mapping[str, Any]) -> dict[str, str]:
    facts = {}
    if summary.get("bill_after") or summary.get("bill_before"):
        facts["Bills"] = "{bill_after:,.2f} (before {bill_before:,.2f})".format_map(summary)
    if summary.get("capital"):
        payback = summary["payback_years"]
        pays = "never pays back" if payback is None else f"pays back in {payback:,.1f} years"
        facts["Investment"] = f"{summary['capital']:,.0f}" + f", which {pays}" * bool(facts)
        facts["Cost"] = (
            "{annual_cost:,.0f} a year; net present {net_present_cost:,.0f} "
            "(before {net_present_cost_before:,.0f})".format_map(summary)
        )
    if "zero_net_energy" in summary:
        net_kwh, demand_kwh = summary["net_import_kwh"], summary["demand_kwh"]
        facts["Net energy"] = (
            f"{abs(net_kwh):,.0f} kWh {'imported' if net_kwh > 0 else 'exported'} at the meters"
            + f", {abs(net_kwh / (demand_kwh or 1)):.3%} of demand" * bool(demand_kwh)
        )
    if island := summary.get("island"):
        facts["Island"] = (
            "{hours:g} h from {when}: {served_kwh:,.0f} kWh served, {shed_kwh:,.0f} shed; "
            "{grid_former} at {grid_former_peak_kva:,.0f} of {grid_former_rating_kva:,.0f} kVA"
        ).format(when=island["start"][:16].replace("T", " "), **island)
    return facts


def model_facts(results: "Results") -> dict[str, str]:
    if results.models.empty:
        return {}
    errors = results.models.set_index("model")["voltage_error_max_pu"].dropna()
    shown = errors.drop(["opendss_first_round", "none"])
    return {"Model error": ", ".join(f"{name} {pu:.4f} pu" for name, pu in shown.items())}
