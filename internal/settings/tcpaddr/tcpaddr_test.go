package tcpaddr

import (
	"strings"
	"testing"
)

func TestParseGivesOneSpelling(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.7:4001": "192.0.2.7:4001", "Door-1.Example:04001": "door-1.example:4001", "door.:1": "door.:1",
		"[2001:DB8:0::7]:65535": "[2001:db8::7]:65535", "[fe80::1%eth0]:23": "[fe80::1%eth0]:23",
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("%s gave %q, %v", text, got, err)
		}
	}
}

func TestParseNamesWhatIsWrong(t *testing.T) {
	for cause, texts := range map[string][]string{
		"not HOST:PORT": {"", "door", "//door:1", "2001:db8::7:4001", "tcp:door:1"},
		"the port":      {"door:", "door:0", "door:65536", "door:telnet", "door:+1", "door:1 "},
		"the host":      {":1", "0.0.0.0:1", "[::]:1", "a b:1", "a..b:1", "-a:1", "10.1.7:1", "010.0.0.1:1", "192.0.2.256:1", "0x7f:1", "a\nb:1", "[fe80::1%a\"]:1"},
	} {
		for _, text := range texts {
			if got, err := Parse(text); err == nil || !strings.Contains(err.Error(), cause) {
				t.Errorf("%q gave %q, %v", text, got, err)
			}
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add("Door:4001")
	f.Add("[fe80::1%eth0]:23")
	f.Fuzz(func(t *testing.T, text string) {
		got, err := Parse(text)
		if err != nil {
			return
		}
		if again, err := Parse(got); again != got || err != nil || strings.ContainsAny(got, " \t\r\n\"'#") {
			t.Errorf("%q gave %q, then %q, %v", text, got, again, err)
		}
	})
}
