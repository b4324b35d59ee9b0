package jobs

import (
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"nbdcpy/integration/internal/testbed"
)

func TestHeadersAndAURLsUserAndQueryStaySecretAndStillTellDisksApart(t *testing.T) {
	b := testbed.Parallel(t)
	const secret = "xq7Zk2Lw9v"
	images := map[string]string{"a": b.Dense(MiB), "b": b.Dense(MiB)}
	web := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Header.Get("Job") != secret {
			http.Error(w, "", http.StatusForbidden)
			return
		}
		http.ServeFile(w, r, images[r.FormValue("id")])
	}))
	defer web.Close()
	b.Setenv("no_proxy", "*")
	url := strings.Replace(web.URL, "//", "//"+secret+"@", 1) + "/disk?grant=" + secret + "&id="
	source := func(id string) string { return "[ nbdkit -r curl " + url + id + " 'header=Job: " + secret + "' ]" }

	dst := b.Path(".img")
	b.KeptSecret(secret,
		b.CopyAndCompare(images["a"], dst, "-v", "--json", source("a"), dst),
		b.Run(testbed.OK, "run", "--resume", source("a"), dst),
		b.Run(testbed.Differs, "run", "--resume", source("b"), dst),
		b.Run(testbed.Refused, "sync").Says("secret", "--source"),
		b.Run(testbed.Refused, "run", "one", "two", url))
}
