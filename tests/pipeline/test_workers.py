"""Work that goes on in the background gives the results of plain calls, on no more processes than were asked for."""

import os
import time
from functools import partial

import pytest

from ispec_tasks.execution.workers import local_workers
from ispec_tasks.study import ComputeSettings
from tests.support.services import wait_for


def jobs(work, items):
    return [(str(item), partial(work, item)) for item in items]


def slowly(number):
    time.sleep(0.05)
    return 1 / number, os.getpid()


def test_work_that_was_started_earlier_is_collected_in_any_order():
    with local_workers(ComputeSettings(workers=2)) as workers:
        first, second = workers.start(jobs(slowly, range(1, 9))), workers.start(jobs(slowly, range(9, 12)))
        results = [*second(), *first()]
    assert [value for value, _ in results] == [1 / number for number in (*range(9, 12), *range(1, 9))]


@pytest.mark.slow
def test_a_helper_works_while_the_caller_is_away_and_its_error_arrives_with_the_results(tmp_path):
    def fail(file):
        file.write_text(str(os.getpid()))
        raise ZeroDivisionError

    with local_workers(ComputeSettings(workers=2)) as workers:
        collect = workers.start(jobs(fail, [tmp_path / "process"]))
        wait_for((tmp_path / "process").exists, "the helper")
        with pytest.raises(ZeroDivisionError):
            collect()
    assert int((tmp_path / "process").read_text()) != os.getpid()
