package e2e

import "testing"

func TestRunLogsOverNothingOfValue(t *testing.T) {
	d := newRunDesk(t)
	d.expect("", "goifd card export ticket.card ticket.nfc; ln -s ticket.card link; echo '# mine' >settings; sha256sum ticket.* settings libgoifd.so >sums")
	for _, flags := range []string{"--card ticket.card --log ticket.card", "--keep --card ticket.card --log link",
		"--log ticket.card", "--log ticket.nfc", "--log settings", "--log libgoifd.so"} {
		d.refuse("is no log of pcscd's", "GOIFD_CONFIG=settings goifd run "+flags+" -- true")
	}
	d.expect("", "sha256sum -c sums")

	d.expect("earlier\n", "echo earlier >job; goifd run --log /dev/stderr -- true 2>>job; cat job")
	d.expect("again\n", `for i in 1 2; do goifd run --log log -- sh -c 'echo broken >/run/pcscd/goifd/cards/contact.card
		until grep -q mute log; do sleep 0.01; done'; done; echo again`)
}

func TestRunKeepsAFileInOneSlotOnly(t *testing.T) {
	d := newRunDesk(t)
	d.expect("", "goifd card new iso7816 a.card; ln -s a.card link; goifd run --card a.card --sam a.card -- true")
	d.refuse("in the contact slot already", "goifd run --keep --card a.card --sam link -- true")
	d.refuse("in the contact slot already", inside("--keep --card a.card", "goifd card insert --keep -r sam link"))
	d.expect("", inside("--keep --card a.card", "goifd card insert --keep link; goifd card eject; goifd card insert --keep -r sam link"))
}
