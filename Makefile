PREFIX ?= /usr/local
VERSION ?= $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null | sed 's/^v//' | grep . || echo 0.1.0)
# pcscd and udev look in fixed places, whatever PREFIX is.
DRIVERS_DIR ?= $(shell pkg-config --variable=usbdropdir libpcsclite)
UDEV_RULES_DIR ?= /usr/lib/udev/rules.d
FUZZ_TIME ?= 5s
RUN ?= .

BUNDLE := ifd-goifd.bundle
USB_RULES := 92-goifd-usb.rules
GO_BUILD = go build -trimpath -ldflags '-s -w -X main.version=$(VERSION)'
GO_BIN = $(or $(shell go env GOBIN),$(firstword $(subst :, ,$(shell go env GOPATH)))/bin)
export CGO_ENABLED := 1

.PHONY: build test test-vm demo bench soak fuzz lint install uninstall clean
.PHONY: install-extra uninstall-extra need-build need-demo need-test need-vm

build: need-build
	mkdir -p build/$(BUNDLE)/Contents/Linux
	$(GO_BUILD) -buildmode=c-shared -o build/$(BUNDLE)/Contents/Linux/libgoifd.so ./cmd/ifdhandler
	$(GO_BUILD) -o build/goifd ./cmd/goifd
	go run -trimpath ./internal/tool/bundle/generate build/$(BUNDLE)/Contents/Info.plist build/$(USB_RULES)

test: need-test
	go test -race $$(go list ./... | grep -v '^goifd/test/')
	go test -count=1 ./test/e2e

test-vm: need-vm
	go test -count=1 -timeout 15m -tags vm -v -run '$(RUN)' ./test/vm

demo: need-demo build
	@scripts/isolate scripts/demo

bench: need-vm
	go test -count=1 -timeout 20m -tags bench -p 1 -v -run '$(RUN)' ./test/bench/...

soak: need-vm
	GOIFD_SOAK=100000 go test ./test/e2e -run Soak -count=1 -timeout 4h -v
	GOIFD_SOAK=100000 go test -tags vm ./test/vm -run Soak -count=1 -timeout 4h -v

fuzz: need-test
	scripts/fuzz $(FUZZ_TIME)

lint: need-build
	scripts/need-go-tool github.com/golangci/golangci-lint/v2/cmd/golangci-lint v2.15.0
	$(GO_BIN)/golangci-lint run

install: build install-extra
	install -D -m 644 build/$(BUNDLE)/Contents/Linux/libgoifd.so '$(DESTDIR)$(DRIVERS_DIR)/$(BUNDLE)/Contents/Linux/libgoifd.so'
	install -D -m 644 build/$(BUNDLE)/Contents/Info.plist '$(DESTDIR)$(DRIVERS_DIR)/$(BUNDLE)/Contents/Info.plist'
	install -D -m 644 build/$(USB_RULES) '$(DESTDIR)$(UDEV_RULES_DIR)/$(USB_RULES)'
	install -D -m 755 build/goifd '$(DESTDIR)$(PREFIX)/bin/goifd'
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
install-extra: build
-include packaging/packaging.mk
