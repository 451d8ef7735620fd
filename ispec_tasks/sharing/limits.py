"""What pooled rows would have allowed and the sites' files did not, for the report and the model card."""

from collections.abc import Iterator

from ispec_tasks.common import listed
from ispec_tasks.sharing.messages import VALIDATION
from ispec_tasks.sharing.roster import Roster
from ispec_tasks.study import Study


def what_rows_would_allow(study: Study, roster: Roster, n_synthetic: int) -> Iterator[str]:
    sites = {site: entry.figures for site, entry in roster.described.items()}
    yield (
        "The sites shared no rows. The graph, the checks of stability and the fit rest on synthetic patients who have "
        "each site's histograms and covariances. Accuracy is of real patients, but for the stress test."
    )
    yield "The model has no interactions, which the trees of 'auto' could find. Nor were habits checked for any."
    yield "No patients of the training sites were held out, so the figures there flatter the model a little."
    yield "Its calibration was then corrected from those figures, and the result was not measured again."
    yield "There is no table of the patients' characteristics, and the paper's protocol was not run."
    yield "Patients who are at two sites were not found, and 'ispec evaluate' cannot recognise the training rows."
    if n_synthetic < sum(figures.n_effective for figures in sites.values()):
        yield f"The graph and the checks count as {n_synthetic:,} patients, so they may miss a weak link."
    if small := [site for site, figures in sites.items() if figures.unrelated]:
        names = listed(sorted({name for site in small for name in sites[site].unrelated}), most=4)
        yield f"At {listed(small, most=4)} the patients were too few for some features ({names}), which were not used."
    if absent := [site for site in roster.entries if site not in sites]:
        yield f"{listed(absent, most=4)} took no part in training."
    if unvalidated := [site for site in sites if site not in roster.sent(VALIDATION)]:
        yield f"{listed(unvalidated, most=4)} trained the model and sent no validation, so it is not measured there."
    if study.time:
        yield "It was not validated forwards in time."
    if study.baseline:
        yield f"Each site calibrated '{study.baseline}' on its own patients, which favours that score."
