package drive

import (
	"bytes"
	"slices"

	"github.com/kinetickv/kinetickv/internal/drive/store"
	"github.com/kinetickv/kinetickv/internal/kinetic"
)

// account is an identity with its key and grants. It never changes, and its
// JSON form is part of the stored settings.
type account struct {
	Identity    int64            `json:"identity"`
	Key         []byte           `json:"key"`
	MaxPriority kinetic.Priority `json:"max_priority,omitempty"`
	Scopes      []scope          `json:"scopes"`
}

// scope grants permissions on the keys that have Value at Offset.
type scope struct {
	Offset      int    `json:"offset,omitempty"`
	Value       []byte `json:"value,omitempty"`
	Permissions uint32 `json:"permissions"` // bit n is kinetic.Permission n
	TLSRequired bool   `json:"tls_required,omitempty"`
}

const allPermissions = 1<<kinetic.PermRead | 1<<kinetic.PermWrite | 1<<kinetic.PermDelete |
	1<<kinetic.PermRange | 1<<kinetic.PermSetup | 1<<kinetic.PermP2P |
	1<<kinetic.PermGetLog | 1<<kinetic.PermSecurity | 1<<kinetic.PermPower

// parseAccounts checks the ACLs of a SECURITY request.
func parseAccounts(acls []kinetic.ACL) ([]*account, error) {
	if len(acls) == 0 || len(acls) > maxIdentities {
		return nil, invalid("the list has %d identities; it must have from 1 to %d", len(acls), maxIdentities)
	}
	var accounts []*account
	seen := map[int64]bool{}
	for _, acl := range acls {
		switch {
		case acl.Algorithm != kinetic.HMACSHA1:
			return nil, refuse(kinetic.StatusNoSuchHMACAlgorithm, "identity %d must use HmacSHA1", acl.Identity)
		case len(acl.Key) == 0:
			return nil, invalid("identity %d has no key", acl.Identity)
		case seen[acl.Identity]:
			return nil, invalid("identity %d is listed twice", acl.Identity)
		}
		seen[acl.Identity] = true
		a := &account{Identity: acl.Identity, Key: acl.Key, MaxPriority: acl.MaxPriority}
		for _, in := range acl.Scopes {
			s, err := parseScope(in)
			if err != nil {
				return nil, invalid("identity %d: %v", acl.Identity, err)
			}
			a.Scopes = append(a.Scopes, s)
		}
		accounts = append(accounts, a)
	}
	return accounts, nil
}

func parseScope(in kinetic.Scope) (scope, error) {
	s := scope{Offset: int(in.Offset), Value: in.Value, TLSRequired: in.TLSRequired}
	switch {
	case in.Offset < 0 || in.Offset > maxKeySize:
		return s, invalid("scope offset %d lies outside every key", in.Offset)
	case len(in.Permissions) == 0:
		return s, invalid("a scope grants no permission")
	}
	for _, p := range in.Permissions {
		if p < 0 || uint32(allPermissions)>>p&1 == 0 {
			return s, invalid("permission %d is unknown", p)
		}
		s.Permissions |= 1 << p
	}
	return s, nil
}

// grant is what an account holds of one permission, on one connection.
type grant struct {
	scopes     []scope
	permission kinetic.Permission
	secure     bool
}

func (g grant) counts(s scope) bool {
	return s.Permissions>>g.permission&1 != 0 && (g.secure || !s.TLSRequired)
}

// any reports whether the permission is held at all.
func (g grant) any() bool { return slices.ContainsFunc(g.scopes, g.counts) }

// allows reports whether the permission is held on key.
func (g grant) allows(key []byte) bool {
	for _, s := range g.scopes {
		if g.counts(s) && (len(s.Value) == 0 || s.Offset < len(key) && bytes.HasPrefix(key[s.Offset:], s.Value)) {
			return true
		}
	}
	return false
}

// narrow returns the parts of whole that may hold allowed keys, in order.
func (g grant) narrow(whole store.Span) []store.Span {
	spans, scattered := g.prefixSpans(whole)
	if scattered {
		return []store.Span{whole}
	}
	return spans
}

// covers reports whether the permission is held on every possible key in whole.
func (g grant) covers(whole store.Span) bool {
	if isEmpty(whole) {
		return g.any()
	}
	spans, _ := g.prefixSpans(whole)
	return len(spans) == 1 && bytes.Equal(spans[0].Start, whole.Start) && bytes.Equal(spans[0].End, whole.End)
}

// prefixSpans returns the parts of whole in which every key is allowed, in
// order and not touching. scattered says that keys outside them may be too.
func (g grant) prefixSpans(whole store.Span) (merged []store.Span, scattered bool) {
	var spans []store.Span
	for _, s := range g.scopes {
		switch {
		case !g.counts(s):
		case s.Offset > 0 && len(s.Value) > 0:
			scattered = true
		default:
			if span := intersect(whole, prefixSpan(s.Value)); !isEmpty(span) {
				spans = append(spans, span)
			}
		}
	}
	slices.SortFunc(spans, func(a, b store.Span) int { return bytes.Compare(a.Start, b.Start) })
	for _, span := range spans {
		n := len(merged) - 1
		switch {
		case n < 0 || merged[n].End != nil && bytes.Compare(merged[n].End, span.Start) < 0:
			merged = append(merged, span)
		case endsBefore(merged[n], span):
			merged[n].End = span.End
		}
	}
	return merged, scattered
}

func prefixSpan(prefix []byte) store.Span {
	for n := len(prefix); n > 0; n-- {
		if prefix[n-1] != 0xff {
			end := bytes.Clone(prefix[:n])
			end[n-1]++
			return store.Span{Start: prefix, End: end}
		}
	}
	return store.Span{Start: prefix}
}

func intersect(a, b store.Span) store.Span {
	if bytes.Compare(b.Start, a.Start) > 0 {
		a.Start = b.Start
	}
	if endsBefore(b, a) {
		a.End = b.End
	}
	return a
}

func endsBefore(a, b store.Span) bool {
	return a.End != nil && (b.End == nil || bytes.Compare(a.End, b.End) < 0)
}

func isEmpty(s store.Span) bool { return s.End != nil && bytes.Compare(s.Start, s.End) >= 0 }
