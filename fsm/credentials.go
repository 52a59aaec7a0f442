package fsm

import (
	"cmp"
	"fmt"
	"slices"
)

// Role is what a credential may do.
type Role string

// The roles.
const (
	Admin     Role = "admin"
	ReadWrite Role = "read-write"
	ReadOnly  Role = "read-only"
)

// FirstAdmin is the lowest id of a credential, and every secure cluster has it. The
// ids are identities on the drives too, and lie above those made for jobs.
const FirstAdmin int64 = 1 << 62

// Limits on credentials. Drives hold 1,000 identities, and the revoked are kept for good.
const (
	MaxCredentials      = 256
	MaxCredentialsEver  = 4096
	MaxCredentialTables = 16
	maxCredentialName   = 63
)

// Credential is a client's rights. It holds no secret. Only Revoked ever changes,
// and only to true, so regions agree by merging their lists in any order.
type Credential struct {
	ID   int64  `msgpack:"id" json:"id,string"`
	Name string `msgpack:"name" json:"name"`
	Role Role   `msgpack:"role" json:"role"`
	// Tables, if there are any, are all that it may use.
	Tables  []TableRef `msgpack:"tables,omitempty" json:"tables,omitempty"`
	Created int64      `msgpack:"created,omitempty" json:"created,omitempty"` // Unix seconds
	Revoked bool       `msgpack:"revoked,omitempty" json:"revoked"`
}

// TableRef names a table. The id counts: a later table of the same name is another.
type TableRef struct {
	ID   uint32 `msgpack:"id" json:"id"`
	Name string `msgpack:"name" json:"name"`
}

// Check reports what is wrong with a credential.
func (c Credential) Check() error {
	switch {
	case c.Name == "" || len(c.Name) > maxCredentialName || c.ID < FirstAdmin:
		return fmt.Errorf("%w: a credential needs an id, and a name of up to %d bytes", ErrInvalid, maxCredentialName)
	case c.Role != Admin && c.Role != ReadWrite && c.Role != ReadOnly:
		return fmt.Errorf("%w: the role %q is not %s, %s or %s", ErrInvalid, c.Role, Admin, ReadWrite, ReadOnly)
	case c.Role == Admin && len(c.Tables) > 0:
		return fmt.Errorf("%w: an admin cannot be limited to tables", ErrInvalid)
	case len(c.Tables) > MaxCredentialTables:
		return fmt.Errorf("%w: a credential can name up to %d tables", ErrInvalid, MaxCredentialTables)
	}
	return nil
}

// MayUse reports whether the credential may read a table, or write it. Table 0 is
// the catalogue, which all may read.
func (c Credential) MayUse(table uint32, write bool) bool {
	named := slices.ContainsFunc(c.Tables, func(t TableRef) bool { return t.ID == table })
	if c.Revoked || (write && c.Role == ReadOnly) {
		return false
	}
	return len(c.Tables) == 0 || named || (table == 0 && !write)
}

// AllCredentials returns the credentials by id, the first admin among them.
func (s *State) AllCredentials() []Credential {
	if len(s.Credentials) > 0 && s.Credentials[0].ID == FirstAdmin {
		return s.Credentials
	}
	return append([]Credential{{ID: FirstAdmin, Name: "admin", Role: Admin}}, s.Credentials...)
}

// Credential returns the one with that id, even if it is revoked.
func (s *State) Credential(id int64) (Credential, bool) {
	if i, ok := findCredential(s.Credentials, id); ok {
		return s.Credentials[i], true
	}
	if id == FirstAdmin {
		return s.AllCredentials()[0], true
	}
	return Credential{}, false
}

func findCredential(list []Credential, id int64) (int, bool) {
	return slices.BinarySearchFunc(list, id, func(c Credential, id int64) int { return cmp.Compare(c.ID, id) })
}

// MergeCredentials adds the credentials that are new, and the revocations.
type MergeCredentials struct {
	Credentials []Credential `msgpack:"credentials"`
}

// News returns those of list that would change s.
func (s *State) News(list []Credential) (news []Credential) {
	for _, c := range list {
		if known, ok := s.Credential(c.ID); !ok || (c.Revoked && !known.Revoked) {
			news = append(news, c)
		}
	}
	return news
}

// mergeCredentials has no limit of its own: refusing would keep out a revocation.
func (s *State) mergeCredentials(list []Credential) error {
	s.Credentials = slices.Clone(s.Credentials)
	for _, c := range list {
		if err := c.Check(); err != nil {
			return err
		}
		if i, known := findCredential(s.Credentials, c.ID); known {
			s.Credentials[i].Revoked = s.Credentials[i].Revoked || c.Revoked
		} else if c.ID != FirstAdmin || c.Revoked {
			s.Credentials = slices.Insert(s.Credentials, i, c)
		}
	}
	return nil
}

// CredentialsDigest is equal in regions that agree on the credentials. It is 0
// until the first change.
func (s *State) CredentialsDigest() (digest uint64) {
	const prime = 1099511628211 // ids are random, so little mixing is needed
	for _, c := range s.Credentials {
		if digest = (digest ^ uint64(c.ID)) * prime; c.Revoked {
			digest = ^digest * prime
		}
	}
	return digest
}

// Refusal says why MayUse said no.
func (c Credential) Refusal(write bool) string {
	if len(c.Tables) == 0 || (write && c.Role == ReadOnly) {
		return fmt.Sprintf("the credential %q is %s", c.Name, cmp.Or(c.Role, "for no table"))
	}
	var names []string
	for _, table := range c.Tables {
		names = append(names, table.Name)
	}
	return fmt.Sprintf("the credential %q is only for the tables %q, as they were when it was made", c.Name, names)
}
