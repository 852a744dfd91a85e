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

out_of_time=no cancelled=no waiting=yes
# Slurm sends USR1 before the time limit, and TERM on scancel. Both ask the fit for a checkpoint.
trap 'out_of_time=yes; waiting=yes; kill -USR1 "$fit"' USR1
trap 'cancelled=yes; waiting=yes; kill -TERM "$fit"' TERM

# A signal ends `wait` before the fit has ended, so wait again after each.
while [ "$waiting" = yes ]; do
  waiting=no
  wait "$fit"
  status=$?
done

# 75: stopped with a checkpoint.
if [ "$status" -eq 75 ] && [ "$out_of_time" = yes ] && [ "$cancelled" = no ]; then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
