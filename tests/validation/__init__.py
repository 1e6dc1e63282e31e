"""Long simulation studies, which use a process for each core and so one thread in each."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("STATSMODELS_MSM_THREADS", "1")
