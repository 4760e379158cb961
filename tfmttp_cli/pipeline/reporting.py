"""What a run tells report.html."""

from __future__ import annotations

from pathlib import Path

from ..options import DECLARED, spelt
from ..report import FrameFacts, Preview, Report, write_report
from .execution.job import Job
from .run import Outcome
from .stages.layers import preview_key
from .steering import dimensions


def write_run_report(path: Path, job: Job, outcome: Outcome) -> None:
    transforms, fit = outcome.transforms, outcome.transforms.fit
    assert fit is not None
    values = spelt(job.options)
    changed = {
        each.name: value.name if isinstance(value := values[each.name], Path) else value
        for attribute, each in DECLARED.items()
        if getattr(job.options, attribute) != each.default and each.name not in ("lambda", "rho", "outputs")
    }
    chosen = {
        "method": transforms.method,
        "transform": transforms.transform + (" (auto)" if job.options.transform == "auto" else ""),
        "λ": fit.lambda_,
        "p": fit.p,
        "ρ": fit.rho,
        "output size": dimensions(transforms.output_size),
    }
    report = Report(
        frames=[
            FrameFacts(r.label, r.status, r.reason, r.quality, r.shift, r.degrees) for r in transforms.images
        ],
        previews={index: Preview(**job.store.get(preview_key(index))) for index in outcome.previewed},
        converged=fit.converged,
        history=outcome.model.motion.history,
        multi_rank=fit.multi_rank,
        parameters=chosen | {name: value for name, value in changed.items() if name not in chosen},
    )
    write_report(path, report)
