"""What holds for every test."""

import gc
import os

# As the command does. Threads inside a library would fight the other test processes.
gc.set_threshold(100_000)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Without keys, an S3 client would ask the machine's metadata service for some.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
