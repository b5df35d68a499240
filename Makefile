PREFIX ?= /usr/local
VERSION ?= $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null | sed 's/^v//' | grep . || echo 0.1.0)
# pcscd and udev look in fixed places, whatever PREFIX is.
DRIVERS_DIR ?= $(shell pkg-config --variable=usbdropdir libpcsclite)
UDEV_RULES_DIR ?= /usr/lib/udev/rules.d
FUZZ_TIME ?= 5s
RUN ?= .
# arm64 or armhf, on the command line, builds for that processor.
ARCH =

BUNDLE := ifd-goifd.bundle
USB_RULES := 92-goifd-usb.rules
OUT = build$(addprefix /,$(ARCH))
FOR_TARGET = $(if $(ARCH),scripts/cross '$(ARCH)')
GO_BUILD = $(FOR_TARGET) go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)'
HOST_TOOL = $(if $(ARCH),go run -trimpath -ldflags '-X main.version=$(VERSION)' ./cmd/goifd,build/goifd)
GO_BIN = $(or $(shell go env GOBIN),$(firstword $(subst :, ,$(shell go env GOPATH)))/bin)
export CGO_ENABLED := 1

.PHONY: build built test test-user test-arm test-vm demo bench soak fuzz lint install uninstall clean
.PHONY: install-extra uninstall-extra need-build need-demo need-test need-vm

# The empty go.mod keeps the examples that packaging stages there out of "./...".
build: need-build
	mkdir -p build && touch build/go.mod
	$(GO_BUILD) -buildmode=c-shared -o $(OUT)/$(BUNDLE)/Contents/Linux/libgoifd.so ./cmd/ifdhandler
	$(GO_BUILD) -o $(OUT)/goifd ./cmd/goifd
	go run -trimpath ./internal/tool/bundle/generate $(OUT)/$(BUNDLE)/Contents/Info.plist $(OUT)/$(USB_RULES)
	$(HOST_TOOL) man >$(OUT)/goifd.1
	for shell in bash zsh fish; do $(HOST_TOOL) completion $$shell >$(OUT)/goifd.$$shell || exit; done
	touch $(OUT)/built

# sudo's PATH seldom has Go, or has an old one, so "sudo make install" takes what "make" has built.
FRESH = [ -e $(OUT)/built ] && [ -z "$$(find . -name build -prune -o \( -name '*.go' ! -name '*_test.go' -o -name '*.[ch]' -o -name '*.tmpl' -o -name go.mod \) -newer $(OUT)/built -print)" ]
built: $(if $(shell command -v go >/dev/null && ! { [ -n "$$SUDO_USER" ] && $(FRESH); } && echo yes),build)
	@$(FRESH) || \
		{ echo 'Go is not on PATH, and $(OUT)/ is missing or older than the source. Run "make" first, without sudo.' >&2; exit 1; }

test: need-test
	go test -race -parallel 6 $$(go list ./... | grep -v '^goifd/test/')
	go test -count=1 ./test/layout ./test/e2e

test-user: need-test
	GOIFD_RIG_USER=pcscd go test -count=1 ./test/e2e

test-arm: need-vm
	for arch in arm64 armhf; do scripts/cross $$arch true || exit; done
	go test -count=1 -timeout 15m -tags arm_packages ./test/arm

test-vm: need-vm
	go test -count=1 -timeout 20m -tags vm -v -run '$(RUN)' ./test/vm

demo: need-demo build
	@scripts/demo

bench: need-vm
	go test -count=1 -timeout 40m -tags bench -p 1 -v -run '$(RUN)' ./test/bench/...

soak: need-vm
	GOIFD_SOAK=100000 go test ./test/e2e -run Soak -count=1 -timeout 4h -v
	GOIFD_SOAK=100000 go test -tags vm ./test/vm -run Soak -count=1 -timeout 4h -v

fuzz: need-test
	scripts/fuzz $(FUZZ_TIME)

lint: need-build
	scripts/need-go-tool github.com/golangci/golangci-lint/v2/cmd/golangci-lint v2.15.0
	$(GO_BIN)/golangci-lint run

install: built install-extra
	install -D -m 644 $(OUT)/$(BUNDLE)/Contents/Linux/libgoifd.so '$(DESTDIR)$(DRIVERS_DIR)/$(BUNDLE)/Contents/Linux/libgoifd.so'
	install -D -m 644 $(OUT)/$(BUNDLE)/Contents/Info.plist '$(DESTDIR)$(DRIVERS_DIR)/$(BUNDLE)/Contents/Info.plist'
	install -D -m 644 $(OUT)/$(USB_RULES) '$(DESTDIR)$(UDEV_RULES_DIR)/$(USB_RULES)'
	install -D -m 755 $(OUT)/goifd '$(DESTDIR)$(PREFIX)/bin/goifd'
	$(AFTER_INSTALL)

uninstall: uninstall-extra
	rm -rf '$(DESTDIR)$(DRIVERS_DIR)/$(BUNDLE)'
	rm -f '$(DESTDIR)$(UDEV_RULES_DIR)/$(USB_RULES)' '$(DESTDIR)$(PREFIX)/bin/goifd'
	$(AFTER_UNINSTALL)

clean:
	rm -rf build dist

need-build need-demo need-test need-vm:
	@scripts/need-packages $(@:need-%=%)

# It gives recipes to install-extra and uninstall-extra, and may set AFTER_INSTALL and AFTER_UNINSTALL.
install-extra: built
-include packaging/packaging.mk
