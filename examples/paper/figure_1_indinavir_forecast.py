"""Figure 1: indinavir forecast from 12 to 18 h (grey), on SIMULATED data, with the 0.1 mg/L threshold."""

from common import options
from curves import indinavir_figure
from indinavir import HORIZON

if __name__ == "__main__":
    indinavir_figure(options(__doc__, indinavir=True), __doc__, "figure_1_indinavir_forecast", HORIZON)
