package s3

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http/httpguts"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/s3/access"
	"github.com/kinetickv/kinetickv/internal/s3/fault"
	"github.com/kinetickv/kinetickv/internal/s3/sigv4"
	"github.com/kinetickv/kinetickv/object"
)

// call is one request.
type call struct {
	gateway *Gateway
	ctx     context.Context
	r       *http.Request
	wire    wire
	id      string

	query           sigv4.Query
	bucketName, key string

	// These are set as the request is admitted.
	signature *sigv4.Signature
	grant     *access.Grant
	operation string
	bucket    *object.Bucket

	reserved int64
	// promised means that a 200 has gone out ahead of the outcome: see keepAlive.
	promised bool
}

// ServeHTTP answers an S3 request.
func (g *Gateway) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	began := time.Now()
	c := &call{gateway: g, ctx: r.Context(), r: r, operation: "Unknown", id: g.life + strconv.FormatUint(g.requests.Add(1), 10)}
	c.wire.open(g, w, r, c.id)
	g.metrics.running.Inc()
	defer g.metrics.running.Dec()

	err := c.run()
	status, broken := c.wire.status, false
	if err != nil {
		f := c.explain(err)
		if status, broken = f.Status, f.Code == clientLeft || (c.wire.status != 0 && !c.promised); !broken {
			c.fail(f)
		}
	}
	g.metrics.observe(c.operation, status, time.Since(began))
	c.log(status, err, began)
	if broken {
		if storeFailed(status) {
			g.metrics.broken.Inc()
		}
		panic(http.ErrAbortHandler) // cuts the connection, so that part of a body cannot pass for all
	}
}

func (c *call) run() (err error) {
	defer c.release()
	c.address()
	if c.query, err = sigv4.ParseQuery(c.r.URL.RawQuery); err != nil {
		return err
	}
	if err := c.authenticate(); err != nil {
		return err
	}
	if err := c.lowerParameters(); err != nil {
		return err
	}
	op, err := c.route()
	if err != nil {
		return err
	}
	if err := c.admit(op); err != nil {
		return err
	}
	return op.run(c)
}

// address finds the bucket and the key, which is the rest of the path exactly.
func (c *call) address() {
	path := strings.TrimPrefix(c.r.URL.Path, "/")
	if c.bucketName = c.gateway.bucketOf(c.r.Host); c.bucketName != "" {
		c.key = path
	} else {
		c.bucketName, c.key, _ = strings.Cut(path, "/")
	}
}

// bucketOf returns what a host name has before the longest domain that it is under.
func (g *Gateway) bucketOf(host string) (bucket string) {
	if name, _, err := net.SplitHostPort(host); err == nil {
		host = name
	}
	host = strings.ToLower(host)
	for _, domain := range g.cfg.Domains {
		if host == domain {
			return ""
		}
		if name, under := strings.CutSuffix(host, "."+domain); under && (bucket == "" || len(name) < len(bucket)) {
			bucket = name
		}
	}
	return bucket
}

func (c *call) authenticate() error {
	signature, err := sigv4.Parse(c.r, c.query, time.Now())
	if err != nil {
		return err
	}
	grant, err := c.gateway.grants.Get(c.ctx, signature.AccessKey)
	if errors.Is(err, client.ErrNotFound) {
		return fault.InvalidAccessKeyID.Errorf("There is no such access key, or it was revoked.")
	} else if err != nil {
		return err
	}
	if err := signature.Verify(c.r, c.query, grant.Secret); err != nil {
		return err
	}
	c.signature, c.grant = signature, grant
	return nil
}

// lowerParameters turns the x-amz- parameters of a presigned URL back into headers.
func (c *call) lowerParameters() error {
	for name, value := range c.query {
		if !strings.HasPrefix(strings.ToLower(name), "x-amz-") {
			continue
		}
		if delete(c.query, name); slices.Contains(sigv4.Parameters, name) {
			continue
		}
		if !httpguts.ValidHeaderFieldName(name) || !httpguts.ValidHeaderFieldValue(value) {
			return fault.InvalidArgument.Errorf("The parameter %.80q cannot stand for a header.", name)
		}
		c.r.Header.Set(name, value)
	}
	return nil
}

// admit checks the key's rights before anything can tell whether a bucket exists.
func (c *call) admit(op *operation) (err error) {
	switch reads := c.r.Method == http.MethodGet || c.r.Method == http.MethodHead; {
	case !reads && c.grant.ReadOnly:
		return fault.AccessDenied.Errorf("The access key is read-only.")
	case op.target == onService:
		return nil
	case op.bucketless:
		return c.mayUse(c.bucketName)
	}
	if c.bucket, err = c.openBucket(c.bucketName); err != nil {
		return err
	}
	if op.target == onObject {
		return checkKey(c.key)
	}
	return nil
}

func (c *call) mayUse(bucket string) error {
	if !c.grant.Covers(bucket) {
		return fault.AccessDenied.Errorf("The access key does not cover the bucket %.80q.", bucket)
	}
	return nil
}

func (c *call) openBucket(name string) (*object.Bucket, error) {
	if err := c.mayUse(name); err != nil {
		return nil, err
	}
	bucket, err := c.gateway.store.Bucket(c.ctx, name)
	if errors.Is(err, object.ErrInvalid) {
		err = object.ErrNoBucket
	}
	return bucket, err
}

func checkKey(key string) error {
	if len(key) > object.MaxNameSize {
		return fault.KeyTooLong.Errorf("The key has %d bytes, and the limit is %d.", len(key), object.MaxNameSize)
	}
	return nil
}

func (c *call) header(name string) string { return c.r.Header.Get(name) }

// number reads a parameter that may be absent, and cannot be negative.
func (c *call) number(name string, absent int) (int, error) {
	if !c.query.Has(name) {
		return absent, nil
	}
	n, err := strconv.ParseUint(c.query[name], 10, 31)
	if err != nil {
		return 0, fault.InvalidArgument.Errorf("%s must be a whole number from 0 to 2147483647, not %.40q.", name, c.query[name])
	}
	return int(n), nil
}

// log leaves out the query, which may hold a signature.
func (c *call) log(status int, err error, began time.Time) {
	level, log := slog.LevelDebug, c.gateway.cfg.Logger
	if storeFailed(status) {
		level = slog.LevelWarn
	}
	if !log.Enabled(c.ctx, level) {
		return
	}
	fields := []any{"id", c.id, "operation", c.operation, "bucket", c.bucketName, "key", c.key, "status", status, "took", time.Since(began), "from", c.r.RemoteAddr}
	if c.grant != nil {
		fields = append(fields, "access_key", c.grant.ID)
	}
	if err != nil {
		fields = append(fields, "error", err)
	}
	log.Log(c.ctx, level, "request", fields...)
}
