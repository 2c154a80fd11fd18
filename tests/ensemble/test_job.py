"""A job's threads."""

import threading

from jaxeco.ensemble.backend.job import Job


def test_side_work_need_not_wait_for_the_workers():
    together = threading.Barrier(3, timeout=30)
    with Job("test", 2, threads=2, progress=False) as job:

        def work(batch):
            side = job.meanwhile(together.wait) if batch else None
            return [together.wait(), *([side()] if side else [])]

        assert sorted(x for own in job.map(work, [0, 1]) for x in own) == [0, 1, 2]


def test_each_thread_gets_as_many_batches():
    with Job("test", 1, threads=2, progress=False) as job:
        assert [x.stop - x.start for x in job.batches(1300, 576, 32)] == [352, 352, 352, 244]
