"""The column that tells clusters of subjects apart, such as sites or litters. Its values are names."""

import numpy as np

from magistan.arrays import Flags
from magistan.data.columns.roles import Columns
from magistan.data.records.subjects import Placement


def read_clusters(columns: Columns, place: Placement, kept: Flags) -> dict[str, str]:
    """Return the cluster of each subject of these rows. Patients have none, and each counts as a new cluster's."""
    if (name := columns.spec.data.cluster) is None or columns.spec.data.of_patients:
        return {}
    column = columns.require(name, "[data] cluster")
    labels, own = columns.labels(column), np.full(len(place.subjects), "", object)
    columns.refuse_faults(column, kept)
    given = np.flatnonzero(kept & (labels != ""))[::-1]
    own[place.subject[given]] = labels[given]
    columns.refuse_lacking(column, kept & (own[place.subject] == ""), "Give each subject a cluster.")
    columns.refuse(
        kept & (labels != "") & (labels != own[place.subject]),
        f"{columns.name(column)} changes within the subject, who can be in one cluster only. If each cluster numbers "
        "its subjects afresh, give every subject an ID of its own.",
    )
    return {subject: cluster for subject, cluster in zip(place.subjects, own, strict=True) if cluster}
