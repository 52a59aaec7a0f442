// Package access keeps the S3 gateways' access keys, in a table of the store.
package access

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/kinetickv/kinetickv/client"
	"github.com/kinetickv/kinetickv/internal/pki"
)

const (
	// Table holds a record for each key, under its id: a format byte, then JSON.
	Table  = "kkv.s3-keys"
	format = 1

	// An id and a secret are as long as AWS's, which some tools insist on.
	idPrefix     = "KKV"
	idLength     = 20
	secretLength = 40

	maxBuckets  = 256
	minSealSize = 32
)

var (
	namePattern   = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.@-]{0,62}$`)
	bucketPattern = regexp.MustCompile(`^([a-z0-9][a-z0-9.-]{2,62}|([a-z0-9][a-z0-9.-]{0,62})?\*)$`)

	// ErrSeal means that a key was made with another seal than the one at hand.
	ErrSeal = errors.New("the access key was made with a --seal-file that this gateway lacks")
)

// Key says what the holder of a secret may do.
type Key struct {
	ID string `json:"id"`
	// Name is its holder's, and owns the buckets that it makes. Keys may share one.
	Name string `json:"name"`
	// Buckets are names, or prefixes that end in *.
	Buckets  []string `json:"buckets"`
	ReadOnly bool     `json:"read_only"`
	Created  int64    `json:"created"`
}

// Covers reports whether the key may use a bucket.
func (k Key) Covers(bucket string) bool {
	return slices.ContainsFunc(k.Buckets, func(pattern string) bool {
		prefix, wild := strings.CutSuffix(pattern, "*")
		return pattern == bucket || (wild && strings.HasPrefix(bucket, prefix))
	})
}

// Check reports what is wrong with a key's name or buckets.
func (k Key) Check() error {
	switch {
	case !namePattern.MatchString(k.Name):
		return fmt.Errorf("the name %q must be up to 63 letters, digits and _.@-, and start with a letter or digit", k.Name)
	case len(k.Buckets) == 0 || len(k.Buckets) > maxBuckets:
		return fmt.Errorf("a key needs from 1 to %d buckets; '*' stands for all", maxBuckets)
	}
	for _, pattern := range k.Buckets {
		if !bucketPattern.MatchString(pattern) {
			return fmt.Errorf("%q is neither a bucket's name, nor the start of one followed by *", pattern)
		}
	}
	return nil
}

// Seal is a secret that is kept out of the store. The secret of a key that is made with
// one derives from it and from the key's record, so reading the table does not give it away.
type Seal []byte

// ReadSeal reads a seal's file. No path gives no seal.
func ReadSeal(path string) (Seal, error) {
	if path == "" {
		return nil, nil
	}
	text, err := pki.ReadSecret(path)
	seal := Seal(strings.TrimSpace(string(text)))
	if err == nil && len(seal) < minSealSize {
		err = fmt.Errorf("%s must hold at least %d random characters", path, minSealSize)
	}
	return seal, err
}

func (s Seal) derive(from string) string {
	mac := hmac.New(sha256.New, s)
	mac.Write([]byte(from))
	return base32.StdEncoding.EncodeToString(mac.Sum(nil))[:secretLength]
}

func (s Seal) fingerprint() string { return s.derive("fingerprint")[:16] }

type record struct {
	Key
	Seed string `json:"seed"`
	// Seal is the fingerprint of the seal, if there was one.
	Seal string `json:"seal,omitempty"`
}

func (r record) secret(seal Seal) (string, error) {
	if r.Seal == "" {
		seal = nil
	} else if r.Seal != seal.fingerprint() {
		return "", ErrSeal
	}
	return seal.derive("secret " + r.ID + " " + r.Seed), nil
}

func decode(item client.Item) (r record, err error) {
	if len(item.Value) == 0 || item.Value[0] != format || json.Unmarshal(item.Value[1:], &r) != nil || r.ID != string(item.Key) {
		return r, fmt.Errorf("%w: the record %q in table %s is not an access key of format %d", client.ErrCorrupt, item.Key, Table, format)
	}
	return r, nil
}

// Keys is the access keys of a cluster.
type Keys struct {
	kv    *client.Client
	table *client.Table
	seal  Seal
}

// Open reads nothing yet. seal may be nil.
func Open(kv *client.Client, seal Seal) *Keys { return &Keys{kv, kv.Table(Table), seal} }

// Create stores a key with a new id, and makes the table if need be.
func (k *Keys) Create(ctx context.Context, key Key) (made Key, secret string, err error) {
	if err := key.Check(); err != nil {
		return key, "", fmt.Errorf("%w: %w", client.ErrInvalid, err)
	}
	key.ID, key.Created = (idPrefix + rand.Text())[:idLength], time.Now().Unix()
	r := record{Key: key, Seed: rand.Text()}
	if k.seal != nil {
		r.Seal = k.seal.fingerprint()
	}
	text, err := json.Marshal(r)
	if err != nil {
		return key, "", err
	}
	id, value := []byte(key.ID), append([]byte{format}, text...)
	if _, err = k.table.Put(ctx, id, value); errors.Is(err, client.ErrNoTable) {
		if _, err = k.kv.CreateTable(ctx, Table, client.TableOptions{}); err == nil || errors.Is(err, client.ErrConflict) {
			_, err = k.table.Put(ctx, id, value)
		}
	}
	if err != nil {
		return key, "", fmt.Errorf("store the access key: %w", err)
	}
	secret, err = r.secret(k.seal)
	return key, secret, err
}

// Get returns a key and its secret, or client.ErrNotFound.
func (k *Keys) Get(ctx context.Context, id string) (key Key, secret string, err error) {
	if len(id) != idLength || !strings.HasPrefix(id, idPrefix) {
		return key, "", client.ErrNotFound
	}
	item, err := k.table.Get(ctx, []byte(id))
	if errors.Is(err, client.ErrNoTable) {
		return key, "", client.ErrNotFound
	} else if err != nil {
		return key, "", err
	}
	r, err := decode(item)
	if err != nil {
		return key, "", err
	}
	secret, err = r.secret(k.seal)
	return r.Key, secret, err
}

// Probe reports why keys cannot be read just now.
func (k *Keys) Probe(ctx context.Context) error {
	_, _, err := k.Get(ctx, idPrefix+strings.Repeat("0", idLength-len(idPrefix)))
	if errors.Is(err, client.ErrNotFound) {
		return nil
	}
	return err
}

// List returns the keys, by id.
func (k *Keys) List(ctx context.Context) (keys []Key, err error) {
	for item, err := range k.table.Scan(ctx, client.ScanOptions{}) {
		if errors.Is(err, client.ErrNoTable) {
			break
		} else if err != nil {
			return nil, err
		}
		r, err := decode(item)
		if err != nil {
			return nil, err
		}
		keys = append(keys, r.Key)
	}
	return keys, nil
}

// Revoke removes a key. Gateways refuse it within CacheLife.
func (k *Keys) Revoke(ctx context.Context, id string) error { return k.table.Delete(ctx, []byte(id)) }
