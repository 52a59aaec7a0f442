package s3

import (
	"strings"

	"github.com/kinetickv/kinetickv/object"
)

// testMarkers pages past a name in Latin-1. U+FFFD in its place would sort above the next.
func testMarkers(r rig) {
	for _, name := range []string{"a\xe9", "a\uac00"} {
		_, err := r.library().Put(r.Context(), name, strings.NewReader(""), object.PutOptions{})
		r.check(err)
		_, err = r.library().CreateUpload(r.Context(), name, object.Attributes{})
		r.check(err)
	}
	r.do("InvalidArgument", "GET / ?max-keys=1", nil)
	r.do("InvalidArgument", "GET / ?uploads&max-uploads=1", nil)
	marker := field(r.do(200, "GET / ?max-keys=1&encoding-type=url", nil), "NextMarker")
	r.same("the key after the marker", field(r.do(200, "GET / ?marker="+marker, nil), "Key"), "a\uac00")
	token := field(r.do(200, "GET / ?list-type=2&max-keys=1", nil), "NextContinuationToken")
	r.same("the key after the token", field(r.do(200, "GET / ?list-type=2&continuation-token="+token, nil), "Key"), "a\uac00")
}
