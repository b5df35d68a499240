package check

import (
	"fmt"
	"slices"
	"strings"

	"goifd/readers"
)

// inference is something that goifd assumes of a reader and that no manual or real unit has shown.
type inference struct {
	id    string
	model *readers.Model
	link  string // the only one that it is about, or empty
	claim string
	how   string                       // it is settled
	judge func(*run) (Outcome, string) // nil if a check that writes nothing cannot tell
}

const (
	byHand     = "By hand: "
	needsTrace = byHand + "a capture of the radio traffic"
)

// inferences is the one table behind the check and docs/readers.md.
var inferences = []inference{
	{"contact-chains", readers.ACR1281U, "", "From firmware 526 the contact slot takes extended APDUs, in messages of 271 bytes, as is reported for acsccid.",
		"A long command to a T=1 card", by(readers.Contact, stepLong)},
	{"contactless-chains", readers.ACR1281U, "", "The contactless slot negotiates by itself and chains, as is reported for acsccid.",
		"A long command to an ISO 14443-4 card", by(readers.Contactless, stepLong)},
	{"sam-short", readers.ACR1281U, "", "The SAM slot takes short APDUs and negotiates by itself, as is reported for acsccid.",
		"A command to a SAM", by(readers.SAM, stepRead)},

	{"apdu-level", readers.ACR1281S, "", "The reader takes whole APDUs, as its USB twin does.",
		"A command to a T=1 contact card", (*run).judgeAPDULevel},
	{"contact-chains", readers.ACR1281S, "", "The contact slot chains extended APDUs, as its USB twin does.",
		"A long command to a T=1 card", by(readers.Contact, stepLong)},
	{"contactless-chains", readers.ACR1281S, "", "The contactless slot chains extended APDUs, as its USB twin does.",
		"A long command to an ISO 14443-4 card", by(readers.Contactless, stepLong)},
	{"sam-short", readers.ACR1281S, "", "The SAM slot takes short APDUs, as its USB twin does.",
		"A command to a SAM", by(readers.SAM, stepRead)},
	{"line-speed", readers.ACR1281S, "", "The line returns to 9600 baud at power-off. Every speed is probed anyway.",
		byHand + "switch the reader off and on", nil},
	{"manual-polling", readers.ACR1281S, "", "The escape command for manual polling is the USB twin's.",
		byHand + "`goifd reader poll`", nil},

	{"usb-id", readers.ACM1281U, "", "The USB ID is the ACR1281U-C7's.", "The ID", (*run).judgeID},
	{"descriptor", readers.ACM1281U, "", "The descriptors are those of its siblings.", "The descriptors", byReader(stepDescriptor)},
	{"contactless-chains", readers.ACM1281U, "", "The contactless slot chains extended APDUs, as its siblings' do.",
		"A long command to an ISO 14443-4 card", by(readers.Contactless, stepLong)},

	{"session-key", readers.ACR3901U, "ble", "The session key, the zero IV and the UUIDs are a sibling's, or those of one published session.",
		"An encrypted command", byReader(stepFirmware)},
	{"card-notices", readers.ACR3901U, "ble", "A card's removal shows, whether its notification comes in clear or encrypted.",
		"A removal", by(readers.Contact, stepRemoval)},
	{"usb-descriptor", readers.ACR3901U, "ble", "A card works with the clock, rates and features that the reader gives over USB.",
		"A command to a card", by(readers.Contact, stepRead)},
	{"errors", readers.ACR3901U, "ble", "Errors come in clear or encrypted, and replies in order.", needsTrace, nil},
	{"wrong-key", readers.ACR3901U, "ble", "Errors 07h and 08h, and a success, bear on the count of wrong keys as the page on Bluetooth says.",
		"Not at all: it would spend a try", nil},

	{"usb-id", readers.Jinmuyu, "", "The USB ID is the MR800's.", "The ID", (*run).judgeID},
	{"descriptor", readers.Jinmuyu, "", "Each interface has the MR800's descriptor.", "The descriptors", byReader(stepDescriptor)},
	{"interfaces", readers.Jinmuyu, "", "There are four interfaces, as in the manual's pictures: contactless, two SAMs and a controller. Roles go by their names.",
		"The slots", (*run).judgeInterfaces},
	{"signals", readers.Jinmuyu, "", "The order of the LED colours, the buzzer's bit, the fonts' encodings, the order of a picture's dots, and 7 for Sunday.",
		byHand + "`goifd reader`, and a look at the reader", nil},
}

// byReader and by go by a step: an inference is refuted if that failed, and confirmed if it passed.
func byReader(name string) func(*run) (Outcome, string) {
	return func(r *run) (Outcome, string) { return r.verdict("", name) }
}

func by(role readers.Role, name string) func(*run) (Outcome, string) {
	return func(r *run) (Outcome, string) { return r.verdict(role.String(), name) }
}

func (r *run) verdict(role, name string) (Outcome, string) {
	i := slices.IndexFunc(r.Steps, func(s Step) bool { return s.role == role && s.Name == name })
	if i < 0 {
		return NotTried, "no slot had the step " + name
	}
	s := r.Steps[i]
	if s.cardLeft {
		return NotTried, name + ": " + s.Detail
	}
	return map[Outcome]Outcome{Passed: Confirmed, Failed: Refuted, NotTried: NotTried}[s.Outcome], name + ": " + s.Detail
}

// judgeAPDULevel needs T=1, since a T=0 command is much the same at either level.
func (r *run) judgeAPDULevel() (Outcome, string) {
	if outcome, detail := r.verdict(readers.Contact.String(), stepLong); outcome == NotTried {
		return outcome, detail
	}
	return r.verdict(readers.Contact.String(), stepRead)
}

func (r *run) judgeID() (Outcome, string) {
	if len(r.links) == 0 {
		return NotTried, "the flight recorder was not read"
	}
	id := r.links[0].ID
	return holds(slices.Contains(r.model.IDs, id)), fmt.Sprintf("%04X:%04X", id.Vendor, id.Product)
}

func (r *run) judgeInterfaces() (Outcome, string) {
	if s := r.find("", stepSlots); s.Outcome == NotTried {
		return NotTried, s.Detail
	}
	got, want := r.roles()
	return holds(got == want && len(r.links) == len(r.unit)), fmt.Sprintf("%d interfaces: %s", len(r.links), got)
}

func holds(is bool) Outcome {
	if is {
		return Confirmed
	}
	return Refuted
}

func (r *run) judge() []Verdict {
	verdicts := []Verdict{}
	for _, in := range inferences {
		if in.model != r.model || in.link != "" && in.link != r.Link {
			continue
		}
		v := Verdict{ID: in.id, Claim: in.claim, Outcome: NotTried, Detail: strings.ReplaceAll(in.how, "`", `"`)}
		if in.judge != nil {
			v.Outcome, v.Detail = in.judge(r)
		}
		if r.Link == "virtual" && v.Outcome == Confirmed {
			v.Detail += "; but a virtual reader is built on this inference"
		} else if r.Link == "virtual" && v.Outcome == Refuted {
			v.Outcome, v.Detail = NotTried, "a virtual reader shows nothing of a real one"
		}
		verdicts = append(verdicts, v)
	}
	return verdicts
}
