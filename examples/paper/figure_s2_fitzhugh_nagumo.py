"""Figure S2: FitzHugh-Nagumo trajectories of four simulated subjects."""

from common import options
from curves import simulation_figure
from designs import FITZHUGH_NAGUMO

if __name__ == "__main__":
    simulation_figure(options(__doc__), __doc__, "figure_s2_fitzhugh_nagumo", FITZHUGH_NAGUMO, 4)
