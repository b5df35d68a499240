package ifd

import (
	"testing"
	"time"

	"goifd/ccid"
	"goifd/internal/rig/generic"
	"goifd/internal/rig/usbdev"
	"goifd/readers"
	"goifd/virtual"
)

// However long a reader has run, the recorder's text starts somewhere in the middle.
func TestARecorderThatHasWrappedReplaysWhereverItStarts(t *testing.T) {
	for level := readers.LevelCharacter; level <= readers.LevelExtendedAPDU; level++ {
		for _, card := range []struct {
			atr      string
			protocol ccid.Protocol
		}{{atrT0, ccid.T0}, {atrT1, ccid.T1}, {atrCRC, ccid.T1}} {
			var texts [][]byte
			runStrict(t, profileAt(level), generic.Options{}, usbdev.Options{}, func(r strictRig) {
				for i := range 203 {
					if i%40 == 0 {
						r.firmware.Remove(0)
						time.Sleep(48 * time.Hour) // of the fake clock
						r.use(0, card.atr, card.protocol, generic.Card{})
					}
					_, err := r.send(0, secretEcho(1+i*50%255))
					if r.must(err); i >= 200 {
						texts = append(texts, r.recording())
					}
				}
			})
			for _, text := range texts {
				if differences := replayFile(t, text); len(differences) > 0 {
					t.Fatalf("%v, %s: %.300q\n%.2000s", level, card.atr, differences, text)
				}
			}
		}
	}
}

func TestEachModelsRecorderReplays(t *testing.T) {
	for _, profile := range []virtual.Profile{virtual.ACR1281U("532.02"), virtual.ACR1281U("503.1"), virtual.ACM1281U(), virtual.ACR3901U(), virtual.MR800()} {
		var text []byte
		run(t, overUSB, profile, usbdev.Options{}, func(r *rig) {
			r.open()
			r.watch(0)
			for range 2 {
				r.insert(0)
				time.Sleep(time.Minute) // of the fake clock
				r.connect(0)
				r.works(0)
				r.firmware.Remove(0)
				time.Sleep(time.Minute)
			}
			text = r.recording()
		})
		if differences := replayFile(t, text); len(differences) > 0 {
			t.Errorf("%s: %.300q\n%s", profile.Version, differences, text)
		}
	}
}
