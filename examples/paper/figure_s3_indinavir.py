"""Figure S3: indinavir over 12 h, on SIMULATED data."""

from common import options
from curves import indinavir_figure
from indinavir import INTERVAL

if __name__ == "__main__":
    indinavir_figure(options(__doc__, indinavir=True), __doc__, "figure_s3_indinavir", INTERVAL)
