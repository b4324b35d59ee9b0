package testbed

import "slices"

// Site is a Bed that makes disks of any kind. Its far disks share one host.
type Site struct {
	*Bed
	sshd *SSHD
}

// NewSite starts nothing yet.
func NewSite(b *Bed) *Site { return &Site{Bed: b} }

// Far returns the sshd on loopback that nbdcpy reaches as "far", and starts it if need be.
func (s *Site) Far() *SSHD {
	s.Helper()
	if s.sshd == nil {
		s.sshd = s.SSHD("127.0.0.1")
		s.Setenv("NBDCPY_SSH", s.sshd.Client())
	}
	return s.sshd
}

// UseCloud comes before the first far disk. Those are then on a Cloud, whose sudo wants no password.
func (s *Site) UseCloud() {
	s.Helper()
	s.sshd = s.Cloud("Defaults use_pty\n$USER ALL=(ALL) NOPASSWD: ALL").SSHD
	s.Setenv("NBDCPY_SSH", s.sshd.Client())
}

// OtherJob returns a Bed in the same folder, with a new journal and a copy of the environment.
func (s *Site) OtherJob() *Bed {
	other := *s.Bed
	other.Journal, other.Env = s.Path(".job"), slices.Clone(s.Env)
	return &other
}
