"""What every layer needs: errors, threads, jobs, checkpoints, clusters and files."""
