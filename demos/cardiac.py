"""Track a ventricle: a synthetic one with a weak segment, or your own series."""

import argparse

import femopt
from femopt.studies.ventricle import synthetic_heart

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cine")
parser.add_argument("--segmentation", help="with 1 for the myocardium and 2 for the cavity")
parser.add_argument("--frame", type=int, default=0)
parser.add_argument("--quick", action="store_true", help="make the synthetic ventricle 2D")
parser.add_argument("-o", "--output", required=True)
given = parser.parse_args()

if given.cine is None:
    heart = synthetic_heart(dim=2) if given.quick else synthetic_heart(dim=3, size=3.5)
    given.cine, given.segmentation = heart.cine, heart.labels
result = femopt.track_heart(
    given.cine, given.segmentation, femopt.CardiacOptions(given.frame, myocardium=1, cavity=2)
)
femopt.save(result, given.output)
print(result.summary["quality"])
