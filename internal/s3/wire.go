package s3

import (
	"errors"
	"io"
	"net/http"
	"os"
	"time"

	"github.com/kinetickv/kinetickv/internal/s3/fault"
)

const (
	// A client must move progressUnit bytes for each patience that we spend waiting for it.
	// A transfer can thus take any time, but a stalled or trickling one cannot keep its memory.
	progressUnit = 128 << 10
	// maxDrain is how much of a refused body is read, since a client that is still
	// sending when the connection closes sees a reset in place of the error.
	maxDrain = 16 << 20
)

// errClientGone wraps a failure to write to the client.
var errClientGone = errors.New("the client stopped reading")

// wire is a request's two bodies, under deadlines for their progress.
type wire struct {
	gateway *Gateway
	w       http.ResponseWriter
	r       *http.Request
	control *http.ResponseController
	id      string

	// Within the present unit of progress:
	got    int
	waited time.Duration

	touched bool // the request's body has been read from
	readErr error
	status  int // once it is sent
}

func (w *wire) open(g *Gateway, rw http.ResponseWriter, r *http.Request, id string) {
	*w = wire{gateway: g, w: rw, r: r, control: http.NewResponseController(rw), id: id}
	if r.ContentLength == 0 {
		w.readErr = io.EOF
	}
	if r.ContentLength == 0 && r.Header.Get("Expect") != "" {
		// net/http would skip this, and botocore then misreads the connection's next response.
		w.allowWrite()
		rw.WriteHeader(http.StatusContinue)
	}
}

func (w *wire) allowWrite() { _ = w.control.SetWriteDeadline(time.Now().Add(w.gateway.cfg.patience)) }

// Read sets no deadline once the body has ended: net/http then watches the connection,
// and would take a timeout for the client's leaving.
func (w *wire) Read(p []byte) (int, error) {
	if w.readErr != nil {
		return 0, w.readErr
	}
	if !w.touched {
		w.touched = true
		w.allowWrite() // for "100 Continue"
	}
	began := time.Now()
	_ = w.control.SetReadDeadline(began.Add(w.gateway.cfg.patience - w.waited))
	n, err := w.r.Body.Read(p)
	w.gateway.metrics.received.Add(float64(n))
	if w.got, w.waited = w.got+n, w.waited+time.Since(began); w.got >= progressUnit {
		w.got, w.waited = 0, 0
	}
	switch {
	case err == nil, errors.Is(err, io.EOF):
		w.readErr = err
	case errors.Is(err, os.ErrDeadlineExceeded):
		w.readErr = fault.RequestTimeout.Errorf("The body came slower than %d KiB in %v.", progressUnit>>10, w.gateway.cfg.patience)
	default:
		w.readErr = fault.IncompleteBody.Errorf("The body ended early: %v.", err)
	}
	return n, w.readErr
}

// drain reads what is left of a refused body, unless the client is waiting to be asked for it.
func (w *wire) drain() {
	if w.touched || w.r.Header.Get("Expect") == "" {
		_, _ = io.CopyN(io.Discard, w, maxDrain)
	}
}

// begin sends the status and the headers.
func (w *wire) begin(status int) {
	h := w.w.Header()
	h["X-Amz-Request-Id"], h["X-Content-Type-Options"] = []string{w.id}, []string{"nosniff"}
	if w.readErr == nil { // net/http reads some more of it
		_ = w.control.SetReadDeadline(time.Now().Add(w.gateway.cfg.patience))
	}
	w.status = status
	w.allowWrite()
	w.w.WriteHeader(status)
}

func (w *wire) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		w.allowWrite()
		var n int
		n, err = w.w.Write(p[written:min(len(p), written+progressUnit)])
		written += n
	}
	w.gateway.metrics.sent.Add(float64(written))
	if err != nil {
		err = errors.Join(errClientGone, err)
	}
	return written, err
}
