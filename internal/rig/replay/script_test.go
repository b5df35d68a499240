package replay

import (
	"fmt"
	"strings"
	"testing"

	"goifd/internal/wire/trace"
)

const sample = `! 50 03
> 65 00000000 00 01 000000
< 81 00000000 00 01 010000
> 62 00000000 00 02 010000
< 80 00000000 00 02 41FE00
> 63 00000000 00 03 000000
> 62 00000000 00 04 020000
< 80 04000000 00 04 000000 3B800181
> 61 07000000 00 05 010000 1110004D002000
< 82 00000000 00 05 000001
> 6F 05000000 00 06 000000 0020018AAB
< 80 04000000 00 06 000000 00900090
> 6F 05000000 00 07 000000 004001 ??*2
< 80 06000000 00 07 000000 000002900092
> 6F 05000000 00 08 000000 0000010100
< 80 06000000 00 07 000000 000002900092
`

func TestStepsAreWhatTheClientDidAndGot(t *testing.T) {
	traces, err := trace.Parse([]byte(sample))
	if err != nil {
		t.Fatal(err)
	}
	script, err := NewScript(traces[0])
	if err != nil {
		t.Fatal(err)
	}
	var got strings.Builder
	for _, s := range script.Steps {
		fmt.Fprintf(&got, "%d %s %X>%X %v; ", s.Line, s.Action, s.Command, s.Response, s.Failed)
	}
	const want = "4 power up >3B800181 false; 9 set the protocol > false; 11 transmit 8A00>9000 false; 15 transmit 01> true; "
	if len(script.Opening) != 2 || got.String() != want {
		t.Errorf("%d opening steps, then %s", len(script.Opening), &got)
	}
}

func FuzzNewScript(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		traces, _ := trace.Parse([]byte(text)) // most are refused
		for _, log := range traces {
			if script, err := NewScript(log); err == nil && len(NewPlayer(script, Pace{}).slots) == 0 {
				t.Error("the reader has no slot")
			}
		}
	})
}
