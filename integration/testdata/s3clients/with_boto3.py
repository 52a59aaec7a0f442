"""Tries the gateway that the AWS_ variables name with boto3. TestSystemS3Clients runs it."""

import io
import os
import random
import urllib.request

import boto3
from botocore.config import Config
from botocore.exceptions import ClientError

endpoint = os.environ["AWS_ENDPOINT_URL"]
s3 = boto3.client("s3", endpoint_url=endpoint)
bucket, odd = "boto3", "dir//a+b %2F/../ü?"
large = random.Random(1).randbytes(17 * 2**20 + 3)


def refused(code, call, **arguments):
    try:
        call(Bucket=bucket, **arguments)
    except ClientError as error:
        assert error.response["Error"]["Code"] == code, error
    else:
        raise AssertionError(f"no {code}")


s3.create_bucket(Bucket=bucket)
s3.upload_fileobj(io.BytesIO(large), bucket, "large")
s3.copy({"Bucket": bucket, "Key": "large"}, bucket, "copy")
back = io.BytesIO()
s3.download_fileobj(bucket, "copy", back)
assert back.getvalue() == large

s3.put_object(Bucket=bucket, Key="empty", Body=b"")
s3.put_object(Bucket=bucket, Key=odd, Body=b"hello", Metadata={"m": "1"}, ContentType="a/b", ChecksumAlgorithm="SHA256")
got = s3.get_object(Bucket=bucket, Key=odd, ChecksumMode="ENABLED")
assert (got["Body"].read(), got["Metadata"], got["ContentType"]) == (b"hello", {"m": "1"}, "a/b"), got
assert "ChecksumSHA256" in got, got
refused("304", s3.get_object, Key=odd, IfNoneMatch=got["ETag"])
refused("NoSuchKey", s3.get_object, Key="absent")
refused("NotImplemented", s3.put_object, Key="public", Body=large, ACL="public-read")

signer = boto3.client("s3", endpoint_url=endpoint, config=Config(signature_version="s3v4"))
url = signer.generate_presigned_url("get_object", {"Bucket": bucket, "Key": odd})
assert urllib.request.urlopen(url, timeout=60).read() == b"hello"

for version in "list_objects", "list_objects_v2":
    pages = s3.get_paginator(version).paginate(Bucket=bucket, PaginationConfig={"PageSize": 2})
    names = [item["Key"] for page in pages for item in page["Contents"]]
    assert names == ["copy", odd, "empty", "large"], names
s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": name} for name in names]})
s3.delete_bucket(Bucket=bucket)
