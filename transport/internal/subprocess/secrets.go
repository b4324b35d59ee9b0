package subprocess

import (
	"regexp"
	"slices"
	"strings"
)

// A header's value, and a URL's user, query and fragment, are secret unless they
// are known not to be. Any other setting is secret if its name says so.

// optionValue is a value in one of QEMU's lists, where ",," is a comma.
const optionValue = `((?:[^,]|,,)+)`

var (
	secretName = regexp.MustCompile(`(?i)(pass(word|wd|phrase|code)?|token|cookie|signature|secret|key|credential|authorization|bearer|session[-_]?id|` +
		`(^|[-_.])(pwd?|pin|sig|sas|pat|otp|jwt|psk|auth|cred))s?\d*([-_]?(b64|base64|hex|value|data|string))?$`)
	// plainName matches those among them that name a file, a program or one of QEMU's objects.
	plainName = regexp.MustCompile(`(?i)(password|key|cookie)-secret$|tls-(creds|psk)$|(ask|by)pass$|^-*no-|^(?-i:PWD)$`)
	// plainSwitch is a setting such as ssh's GSSAPIDelegateCredentials=yes.
	plainSwitch = regexp.MustCompile(`(?i)^[\w.-]*(credentials?|auth|keys?|cookies)=(yes|no|on|off|true|false|none)($|[\s,])`)
	// indirect is nbdkit's way to name a file or descriptor that has a password.
	indirect = regexp.MustCompile(`^[a-z-]*(password|passphrase)=(\+.|-\d*($|\s))`)

	setting     = regexp.MustCompile(`([\w.-]+)=`)
	listValue   = regexp.MustCompile(`(?s)^` + optionValue)
	jsonSetting = regexp.MustCompile(`(?s)"([\w.-]+)"\s*:\s*"((?:[^"\\]|\\.)+)`)
	// secretData is the payload of QEMU's secret object.
	secretData = regexp.MustCompile(`(?s)(?:^|,)data=` + optionValue + `|"data"\s*:\s*"((?:[^"\\]|\\.)+)`)

	// header matches up to the value. Some are secret wherever they stand.
	header = regexp.MustCompile(`(?:(?i:headers?)=|(?:^|\s)(?:-H|--[\w-]*header\s))\s*["']?(?:([\w-]+):\s*|[^/.\s])|` +
		`(?i:authorization|cookie|[\w]-(?:token|key|secret)):\s*`)
	headerFlag  = regexp.MustCompile(`^(-H|--[\w-]*header)$`)
	plainHeader = regexp.MustCompile(`(?i)^(accept(-\w+)?|cache-control|connection|content-type|host|pragma|user-agent|x-ms-version)$`)

	urlUser = regexp.MustCompile(`([A-Za-z][\w+.-]*)://([^/?#\s"]+)@`)
	// loginScheme matches the schemes whose user is an account's name, never a token.
	loginScheme = regexp.MustCompile(`(?i)^(\w+\+)?(ssh|sftp|scp|nbds?|iscsi|iser|smb|nfs|gluster|rbd|vpx|esx)(\+\w+)?$`)
	urlQuery    = regexp.MustCompile(`://[^?#\s"]*([?#][^\s"]+)`)
	queryItem   = regexp.MustCompile(`[?#&](?:([\w.%\[\]-]+)=([^&=][^&]*)|([^&]+))`)
	// plainItem matches the parameters that choose a disk or a form, and grant nothing.
	plainItem = regexp.MustCompile(`(?i)^(socket|exportname|disk|tls-[\w-]+|host_key_check|no_verify|dcPath|dsName|[ug]id|` +
		`alt|arch|dl|download|format|inline|raw|ref|v|version|versionId|generation|snapshot)$`)

	// passwords each capture one whose place shows what it is.
	passwords = []*regexp.Regexp{
		regexp.MustCompile(`(?s)://[^/:@\s\[]*:([^/]+|[^\d/\s][^@\s]*)@`),
		regexp.MustCompile(`(?is)(?:^|[\s_-])proxy=[^/:@\s]*:([^/].*)@`),
		regexp.MustCompile(`(?is)(?:^|[\s_-])user(?:name)?=[^/:@\s,]*:([^/].*)`),
		regexp.MustCompile(`(?s)(?:iscsi|iser)://[^/%@\s]*%([^/]+)@`),
		regexp.MustCompile(`(?s)\bsshpass\s+(?:-[^p]\S*\s+)*-p\s*(.+)`),
		regexp.MustCompile(`(?s)\bcurl\s(?:.*\s)?(?:-[uU]|--(?:proxy-)?user)[\s=]*["']?([^\s:]*:.+)`),
	}
	scriptFlag = regexp.MustCompile(`\s(--[\w-]+)\s+[^-\s]`)
)

// HasSecret reports whether a command holds what may be a password or a key.
func HasSecret(words []string) bool { return len(secretValues(words)) > 0 }

// span is a range of bytes in a text.
type span struct{ start, end int }

func isSecretName(name string) bool {
	return secretName.MatchString(name) && !plainName.MatchString(name)
}

// secretsIn finds the secrets in the i-th word of a command or URL.
func secretsIn(words []string, i int) []span {
	word := words[i]
	if word == "" || word == "]" && i == len(words)-1 {
		return nil
	}
	found := slices.Concat(inURLs(word), inHeaders(word), inSettings(words, word), afterFlag(words[:i], word))
	if strings.Contains(word, "secret") {
		found = append(found, captured(secretData, word)...)
	}
	for _, m := range scriptFlag.FindAllStringSubmatchIndex(word, -1) {
		if isSecretName(word[m[2]:m[3]]) {
			found = append(found, span{m[1] - 1, len(word)})
		}
	}
	return slices.DeleteFunc(found, func(s span) bool { return s.start == s.end })
}

func captured(pattern *regexp.Regexp, text string) (found []span) {
	for _, match := range pattern.FindAllStringSubmatchIndex(text, -1) {
		for group := range slices.Chunk(match[2:], 2) {
			if group[0] >= 0 {
				found = append(found, span{group[0], group[1]})
			}
		}
	}
	return found
}

func inURLs(text string) (found []span) {
	for _, pattern := range passwords {
		found = append(found, captured(pattern, text)...)
	}
	for _, m := range urlUser.FindAllStringSubmatchIndex(text, -1) {
		if !loginScheme.MatchString(text[m[2]:m[3]]) {
			found = append(found, span{m[4], m[5]})
		}
	}
	for _, query := range captured(urlQuery, text) {
		at, items := query.start, text[query.start:query.end]
		for _, m := range queryItem.FindAllStringSubmatchIndex(items, -1) {
			name, value := m[2:4], m[4:6]
			if name[0] < 0 { // it has no value, and so may be one
				name, value = m[6:8], m[6:8]
			}
			if !plainItem.MatchString(items[name[0]:name[1]]) {
				found = append(found, span{at + value[0], at + value[1]})
			}
		}
	}
	return append(found, inPaths(text)...)
}

// inHeaders takes all after a header's name, since only a shell knows where the value ends.
func inHeaders(word string) []span {
	for _, m := range header.FindAllStringSubmatchIndex(word, -1) {
		switch named := strings.HasSuffix(strings.TrimSpace(word[:m[1]]), ":"); {
		case !named:
			return []span{{m[1] - 1, len(word)}}
		case m[2] < 0 || !plainHeader.MatchString(word[m[2]:m[3]]):
			return []span{{m[1], len(word)}}
		}
	}
	return nil
}

func inSettings(words []string, word string) (found []span) {
	for _, m := range setting.FindAllStringSubmatchIndex(word, -1) {
		name, rest, length := word[m[2]:m[3]], word[m[1]:], len(word)-m[1]
		before := (" " + word)[m[0]]
		switch {
		case !isSecretName(name), plainSwitch.MatchString(word[m[0]:]), before == ' ' && indirect.MatchString(word[m[0]:]):
			continue
		case name == "key" && (slices.Contains(words, "S3") || slices.Contains(words, "gcs")):
			continue // these plugins of nbdkit call an object's name its key
		case before == ',':
			length = len(listValue.FindString(rest))
		case before == '?', before == '&':
			length = strings.Index(rest+"&", "&")
		case before == ':' && strings.Contains(word, "rbd:"):
			length = strings.IndexAny(rest+":", `:,"`)
		}
		found = append(found, span{m[1], m[1] + length})
	}
	for _, m := range jsonSetting.FindAllStringSubmatchIndex(word, -1) {
		if isSecretName(word[m[2]:m[3]]) {
			found = append(found, span{m[4], m[5]})
		}
	}
	return found
}

// afterFlag finds a secret that the words before it announce.
func afterFlag(before []string, word string) []span {
	if len(before) == 0 {
		return nil
	}
	flag := before[len(before)-1]
	switch {
	case headerFlag.MatchString(flag):
		const lead = "header="
		found := inHeaders(lead + word)
		for i := range found {
			found[i] = span{found[i].start - len(lead), len(word)}
		}
		return found
	case strings.HasPrefix(flag, "--") && !strings.Contains(flag, "=") && isSecretName(flag), flag == "-p" && amongSshpassFlags(before):
		return []span{{0, len(word)}}
	case strings.HasPrefix(word, "-p") && amongSshpassFlags(before):
		return []span{{len("-p"), len(word)}}
	}
	return nil
}

// amongSshpassFlags reports whether words end in sshpass and its own flags, before the command that it runs.
func amongSshpassFlags(words []string) bool {
	for i, word := range slices.Backward(words) {
		if word == "sshpass" || strings.HasSuffix(word, "/sshpass") {
			return true
		}
		if !strings.HasPrefix(word, "-") && (i == 0 || words[i-1] != "-P") {
			break
		}
	}
	return false
}
