# dask-jobqueue's settings for tilehdr on Slurm. jobqueue.py reads this file.
jobqueue:
  slurm:
    name: tilehdr
    # One thread a process scales best. tilehdr fits its tiles to the memory.
    cores: 1
    processes: 1
    memory: 2GB
    walltime: "01:00:00"
    # Loopback, which serves a one-node Slurm. On a cluster, name the nodes' network, such as ib0, and set up TLS:
    # whoever can reach a scheduler can run code as you.
    interface: lo
    worker-extra-args: [--no-dashboard, --dashboard-address, "127.0.0.1:0"]
    scheduler-options:
      dashboard_address: "127.0.0.1:0"
