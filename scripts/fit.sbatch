#!/usr/bin/env bash
# A fit that outlives the time limit:  sbatch scripts/fit.sbatch SPEC RUN
#SBATCH --job-name=deepspat
#SBATCH --cpus-per-task=8
#SBATCH --mem=16G
#SBATCH --time=04:00:00
#SBATCH --signal=B:USR1@60
#SBATCH --requeue
#SBATCH --open-mode=append

deepspat fit "$1" --out "$2" --resume &
fit=$!
trap 'kill -USR1 "$fit"; wait "$fit"; status=$?' USR1 TERM
wait "$fit"
status=${status:-$?}

# 75: stopped with a checkpoint, so go back into the queue.
if [ "$status" -eq 75 ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
