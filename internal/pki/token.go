package pki

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/hex"
	"strconv"
	"strings"
)

// A token is "kkv1.IDENTITY.PROOF". Servers derive the proof from the cluster's
// secret, so nothing secret is stored with a credential.
const tokenPrefix = "kkv1."

// Token spells a credential's token.
func Token(identity int64, proof []byte) string {
	return tokenPrefix + strconv.FormatInt(identity, 10) + "." + hex.EncodeToString(proof)
}

// TokenIdentity returns whose token it claims to be.
func TokenIdentity(token string) (identity int64, ok bool) {
	rest, prefixed := strings.CutPrefix(token, tokenPrefix)
	number, _, parted := strings.Cut(rest, ".")
	identity, err := strconv.ParseInt(number, 10, 64)
	return identity, prefixed && parted && err == nil
}

// DriveKey is the HMAC key that goes with a token. A drive can thus check a token,
// but cannot make one from its ACLs.
func DriveKey(token string) []byte {
	mac := hmac.New(sha256.New, []byte(token))
	mac.Write([]byte("kinetickv/1/drive"))
	return hex.AppendEncode(nil, mac.Sum(nil)[:16])
}
