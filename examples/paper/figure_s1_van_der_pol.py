"""Figure S1: van der Pol trajectories of eight simulated subjects."""

from common import options
from curves import simulation_figure
from designs import VAN_DER_POL

if __name__ == "__main__":
    simulation_figure(options(__doc__), __doc__, "figure_s1_van_der_pol", VAN_DER_POL, 8)
