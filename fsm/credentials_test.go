package fsm

import (
	"math/rand/v2"
	"reflect"
	"testing"
)

func TestCredentialsMergeInAnyOrder(t *testing.T) {
	changes := []Credential{
		{ID: FirstAdmin, Name: "admin", Role: Admin},
		{ID: FirstAdmin, Name: "admin", Role: Admin, Revoked: true},
		{ID: FirstAdmin + 9, Name: "app", Role: ReadWrite},
		{ID: FirstAdmin + 9, Name: "app", Role: ReadWrite, Revoked: true},
		{ID: FirstAdmin + 5, Name: "ops", Role: Admin},
	}
	want, random := []Credential{changes[1], changes[4], changes[3]}, rand.New(rand.NewPCG(1, 1))
	for range 100 {
		s := &State{Cluster: "c"}
		for _, i := range random.Perm(len(changes)) {
			before, digest := append([]Credential{}, s.Credentials...), s.CredentialsDigest()
			next, err := s.Apply(Command{Credentials: &MergeCredentials{changes[i : i+1]}})
			if err != nil || !reflect.DeepEqual(before, append([]Credential{}, s.Credentials...)) {
				t.Fatalf("the merge changed the old state, or failed: %v", err)
			}
			if news := len(s.News(changes[i:i+1])) > 0; news != (next.CredentialsDigest() != digest) {
				t.Fatalf("%+v is news: %v, but the digest says otherwise", changes[i], news)
			}
			s = next
		}
		if !reflect.DeepEqual(s.AllCredentials(), want) {
			t.Fatalf("got %+v", s.AllCredentials())
		}
	}
}
