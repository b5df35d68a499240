package e2e

import "testing"

func TestRunCheckConfirmsNothingByARefusal(t *testing.T) {
	d := newRunDesk(t)
	card := func(status string) string {
		return `printf 'format = 1\ntype = scripted\nats = 05 78 80 70 02\n[script]\n* = ` + status + `\n' >scripted.card; `
	}
	d.expect("failed     long command", card("63 00")+inside("--card scripted.card", "goifd check || true"))
	d.expect("not tried  The contactless slot", card("67 00")+inside("--card scripted.card", "goifd check"))
}

func TestRunDoctorLeavesTheMachineAlone(t *testing.T) {
	newRunDesk(t).expect(`inside "goifd run"`, inside("--card ticket.card", "goifd doctor"))
}
