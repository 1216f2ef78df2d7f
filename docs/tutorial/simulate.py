"""Write the tutorial's samples.xlsx: a simulated drug with two compartments, from SciPy."""

import numpy as np
from openpyxl import Workbook
from scipy.linalg import expm

TRUTH = {"CL": 4.0, "V": 15.0, "Q": 6.0, "V_tissue": 60.0, "sigma": 0.08}
DOSE, DETECTION_LIMIT = 300, 0.5
HOURS = [0.25, 0.5, 0.75, 1, 1.5, 2, 2.5, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 21, 24, 30, 36, 48]


def concentration(hours):
    """So long after one injection."""
    CL, V, Q, V_tissue, _ = TRUTH.values()
    rates = np.array([[-(CL + Q) / V, Q / V_tissue], [Q / V, -Q / V_tissue]])
    return expm(rates * hours)[0, 0] * DOSE / V


if __name__ == "__main__":
    rng, book = np.random.default_rng(0), Workbook()
    book.active.append(["One injection, simulated"])
    book.active.append(["Time (h)", "Dose (mg)", "Conc (mg/L)", "Note"])
    book.active.append([0, DOSE])
    for hours in HOURS:
        value = round(concentration(hours) * rng.lognormal(0, TRUTH["sigma"]), 2)
        cell = value if value >= DETECTION_LIMIT else f"<{DETECTION_LIMIT}"
        book.active.append([hours, None, "n/a", "clotted"] if hours == 1 else [hours, None, cell])
    book.save("samples.xlsx")
