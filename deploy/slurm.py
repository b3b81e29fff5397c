"""`aerocomp run` on Slurm jobs that come and go with the work. See docs/jobqueue.md."""

import argparse

from dask_jobqueue import SLURMCluster
from distributed import Client

import aerocomp_cloud

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("recipe", nargs="?")
parser.add_argument("--input", action="append", required=True)
parser.add_argument("--output", required=True)
parser.add_argument("--queue", help="Slurm partition")
parser.add_argument("--account")
parser.add_argument("--interface", help="network interface between the nodes, such as ib0")
parser.add_argument("--cores", type=int, default=32, help="in each job")
parser.add_argument("--jobs", type=int, default=20, help="most at a time")
arguments = parser.parse_args()

with (
    SLURMCluster(
        queue=arguments.queue,
        account=arguments.account,
        interface=arguments.interface,
        cores=arguments.cores,
        processes=arguments.cores,
        memory=f"{3 * arguments.cores}GiB",
        walltime="04:00:00",
        # Workers retire before Slurm kills them, and the cluster asks for new jobs.
        worker_extra_args=["--lifetime=225m", "--lifetime-stagger=5m", "--no-dashboard"],
        job_script_prologue=[
            "export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1",
            "export MALLOC_TRIM_THRESHOLD_=134217728 MALLOC_MMAP_THRESHOLD_=33554432 MALLOC_ARENA_MAX=1",
        ],
        # Without TLS, any user of the machine could run code as you through Dask's ports.
        security=True,
        shared_temp_directory=".",
        scheduler_options={"dashboard": False, "dashboard_address": ":0"},
    ) as cluster,
    Client(cluster) as client,
):
    cluster.adapt(minimum_jobs=1, maximum_jobs=arguments.jobs, interval="10s")
    aerocomp_cloud.run(
        arguments.recipe, inputs=arguments.input, output=arguments.output, scheduler=client, progress=True
    )
