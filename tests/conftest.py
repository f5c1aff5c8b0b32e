"""What holds for every test."""

import os

# Without keys, an S3 client would ask the machine's metadata service for some.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
