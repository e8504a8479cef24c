"""The screening of transients in a few sentences."""

import pandas as pd

_KINDS = {"inrush": "Inrush", "motor_start": "Motor starts", "protection": "Protection", "earthing": "Earthing"}


def finding_notes(findings: pd.DataFrame | None) -> list[str]:
    """From `net.res_bs_transient`: for each kind how many fail, and the worst with its remedy."""
    if findings is None:
        return ["Inrush, motor starts, protection and earthing have not been screened. Call screen_transients(net)."]
    parts = []
    for kind, name in _KINDS.items():
        own = findings[findings.kind == kind]
        judged, failing = own[own.ok.notna()], own[own.ok.eq(False).fillna(False)]
        if len(failing):
            worst = failing.sort_values("dip_percent", ascending=False, kind="stable").iloc[0]
            dip = "" if pd.isna(worst.dip_percent) else f", with a dip of {worst.dip_percent:.0f} %"
            where = f"{worst.element_type} {worst.element} at {worst.time_min:g} min of {worst.scenario!r}{dip}"
            parts.append(f"{name}: {len(failing)} of {len(judged)} fail, such as {where}. {worst.remedy}")
        elif len(judged):
            parts.append(f"{name}: all {len(judged)} that were checked pass.")
        elif len(own) and kind in ("protection", "earthing"):
            parts.append(f"{name}: not checked, for lack of data.")
    return [" ".join(["The islands were screened (net.res_bs_transient).", *parts])] if parts else []
