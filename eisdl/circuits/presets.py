"""Circuits by name."""

PRESETS = {
    "lead_acid": "R1-L1-p(R2,CPE1)-p(R3,CPE2)",
    "energy2023": "R0-L0-p(R1-CPE1,CPE2)",
    "randles": "R0-p(R1-W1,C1)",
    "two_arc": "R0-L0-p(R1,CPE1)-p(R2,CPE2)-CPE3",
    "two_arc_lossy": "R0-La0-p(R1,CPE1)-p(R2,CPE2)-CPE3",
}
