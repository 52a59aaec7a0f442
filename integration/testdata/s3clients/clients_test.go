// Package s3clients tries the gateway that the AWS_ variables name with aws-sdk-go-v2 and
// minio-go, as they come. It is a module of its own, to keep them out of the product's.
// TestSystemS3Clients runs it.
package s3clients

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/url"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/aws/aws-sdk-go-v2/aws"
	"github.com/aws/aws-sdk-go-v2/config"
	"github.com/aws/aws-sdk-go-v2/feature/s3/transfermanager"
	"github.com/aws/aws-sdk-go-v2/service/s3"
	"github.com/aws/aws-sdk-go-v2/service/s3/types"
	"github.com/aws/smithy-go"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
)

const oddName = "dir//a+b %2F/../ü?"

// large is above both clients' thresholds for a multipart upload.
var large = func() []byte {
	data := make([]byte, 17<<20+3)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}()

var small = large[:100_000]

// endpoint keeps the clients from falling back on Amazon's.
func endpoint(t *testing.T) *url.URL {
	u := must(url.Parse(os.Getenv("AWS_ENDPOINT_URL")))
	if u.Hostname() != "127.0.0.1" {
		t.Fatal("AWS_ENDPOINT_URL must name a gateway on 127.0.0.1")
	}
	return u
}

func check(err error) {
	if err != nil {
		panic(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func reads(t *testing.T, r io.Reader, want []byte) {
	t.Helper()
	if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, want) {
		t.Errorf("read %d bytes that are not the %d written: %v", len(got), len(want), err)
	}
}

func refused(t *testing.T, err error, code string) {
	t.Helper()
	if api, ok := errors.AsType[smithy.APIError](err); !(ok && api.ErrorCode() == code) && minio.ToErrorResponse(err).Code != code {
		t.Errorf("got %v, want %s", err, code)
	}
}

func fetch(t *testing.T, url string, want []byte) {
	t.Helper()
	response := must(http.Get(url))
	defer response.Body.Close()
	reads(t, response.Body, want)
}

func TestAWS(t *testing.T) {
	ctx, bucket := t.Context(), aws.String("aws-"+endpoint(t).Scheme)
	c := s3.NewFromConfig(must(config.LoadDefaultConfig(ctx)))
	must(c.CreateBucket(ctx, &s3.CreateBucketInput{Bucket: bucket}))
	manager, big, odd := transfermanager.New(c), aws.String("large"), aws.String(oddName)
	must(manager.UploadObject(ctx, &transfermanager.UploadObjectInput{Bucket: bucket, Key: big, Body: bytes.NewReader(large)}))
	reads(t, must(manager.GetObject(ctx, &transfermanager.GetObjectInput{Bucket: bucket, Key: big})).Body, large)
	reads(t, must(c.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: big, Range: aws.String("bytes=-9")})).Body, large[len(large)-9:])

	for _, algorithm := range []types.ChecksumAlgorithm{"", "CRC32C", "CRC64NVME", "SHA1", "SHA256"} {
		must(c.PutObject(ctx, &s3.PutObjectInput{
			Bucket: bucket, Key: odd, Body: bytes.NewReader(small), ChecksumAlgorithm: algorithm, Metadata: map[string]string{"m": "1"}, Tagging: aws.String("t=2"),
		}))
		got := must(c.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: odd}))
		reads(t, got.Body, small)
		if checked, _ := s3.GetChecksumValidationMetadata(got.ResultMetadata); len(checked.AlgorithmsUsed) != 1 || got.Metadata["m"] != "1" {
			t.Errorf("with %q, the SDK checked %v, and has the metadata %v", algorithm, checked, got.Metadata)
		}
	}
	must(c.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: aws.String("empty")}))
	_, err := c.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: odd, Body: bytes.NewReader(large), IfNoneMatch: aws.String("*")})
	refused(t, err, "PreconditionFailed")
	_, err = c.PutObject(ctx, &s3.PutObjectInput{Bucket: bucket, Key: odd, ServerSideEncryption: "AES256"})
	refused(t, err, "NotImplemented")
	must(c.CopyObject(ctx, &s3.CopyObjectInput{Bucket: bucket, Key: aws.String("copy"), CopySource: aws.String(url.PathEscape(*bucket + "/" + oddName))}))
	if tags := must(c.GetObjectTagging(ctx, &s3.GetObjectTaggingInput{Bucket: bucket, Key: aws.String("copy")})).TagSet; len(tags) != 1 || *tags[0].Value != "2" {
		t.Errorf("the copy has the tags %v", tags)
	}
	fetch(t, must(s3.NewPresignClient(c).PresignGetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: odd})).URL, small)

	var names []string
	var all types.Delete
	for pages := s3.NewListObjectsV2Paginator(c, &s3.ListObjectsV2Input{Bucket: bucket, MaxKeys: aws.Int32(3)}); pages.HasMorePages(); {
		for _, object := range must(pages.NextPage(ctx)).Contents {
			names, all.Objects = append(names, *object.Key), append(all.Objects, types.ObjectIdentifier{Key: object.Key})
		}
	}
	if !slices.Equal(names, []string{"copy", oddName, "empty", "large"}) {
		t.Errorf("it lists %q", names)
	}
	must(c.DeleteObjects(ctx, &s3.DeleteObjectsInput{Bucket: bucket, Delete: &all}))
	_, err = c.GetObject(ctx, &s3.GetObjectInput{Bucket: bucket, Key: odd})
	refused(t, err, "NoSuchKey")
	must(c.DeleteBucket(ctx, &s3.DeleteBucketInput{Bucket: bucket}))
}

func TestMinio(t *testing.T) {
	for _, trailers := range []bool{false, true} {
		u := endpoint(t)
		c := must(minio.New(u.Host, &minio.Options{Creds: credentials.NewEnvAWS(), Secure: u.Scheme == "https", TrailingHeaders: trailers}))
		tryMinio(t, c, fmt.Sprint("minio-", u.Scheme, "-", trailers))
	}
}

func tryMinio(t *testing.T, c *minio.Client, bucket string) {
	ctx := t.Context()
	holds := func(name string, want []byte) {
		t.Helper()
		object := must(c.GetObject(ctx, bucket, name, minio.GetObjectOptions{}))
		defer object.Close()
		reads(t, object, want)
	}
	check(c.MakeBucket(ctx, bucket, minio.MakeBucketOptions{}))
	for _, name := range []string{"large", oddName, "empty"} {
		data := map[string][]byte{"large": large, oddName: small}[name]
		options := minio.PutObjectOptions{UserMetadata: map[string]string{"m": "1"}, UserTags: map[string]string{"t": "2"}}
		must(c.PutObject(ctx, bucket, name, bytes.NewReader(data), int64(len(data)), options))
		holds(name, data)
		if info := must(c.StatObject(ctx, bucket, name, minio.StatObjectOptions{})); info.UserMetadata["M"] != "1" || info.UserTagCount != 1 {
			t.Errorf("%q is %+v", name, info)
		}
	}
	must(c.PutObject(ctx, bucket, "unsized", bytes.NewBuffer(small), -1, minio.PutObjectOptions{PartSize: 5 << 20}))
	must(c.ComposeObject(ctx, minio.CopyDestOptions{Bucket: bucket, Object: "joined"},
		minio.CopySrcOptions{Bucket: bucket, Object: "large"}, minio.CopySrcOptions{Bucket: bucket, Object: "unsized"}))
	holds("joined", slices.Concat(large, small))
	fetch(t, must(c.PresignedGetObject(ctx, bucket, oddName, time.Hour, nil)).String(), small)
	refused(t, c.EnableVersioning(ctx, bucket), "NotImplemented")
	refused(t, c.RemoveBucket(ctx, bucket), "BucketNotEmpty")

	var names []string
	for info := range c.ListObjects(ctx, bucket, minio.ListObjectsOptions{MaxKeys: 2}) {
		check(info.Err)
		names = append(names, info.Key)
	}
	if slices.Sort(names); strings.Join(names, " ") != "dir/ empty joined large unsized" {
		t.Errorf("it lists %q", names)
	}
	for failure := range c.RemoveObjects(ctx, bucket, c.ListObjects(ctx, bucket, minio.ListObjectsOptions{Recursive: true}), minio.RemoveObjectsOptions{}) {
		t.Error(failure.Err)
	}
	check(c.RemoveBucket(ctx, bucket))
}
