package kubernetes

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	core "k8s.io/api/core/v1"

	"github.com/amqp-gw/amqp-gw/test/peers"
)

const serviceAccountFolder = "/var/run/secrets/kubernetes.io/serviceaccount"

// pod is the first container of a workload's pod.
type pod struct {
	*peers.Process // It is nil until the start.
	cluster        *cluster
	name, root     string
	workload       workload
	container      core.Container
}

func (c *cluster) layOut(name string) *pod {
	w := c.workloads()[name]
	p := &pod{cluster: c, name: name, root: c.t.TempDir(), workload: w, container: w.Spec.Containers[0]}
	p.syncVolumes()
	if *w.Spec.AutomountServiceAccountToken {
		p.mount(serviceAccountFolder, files{"token": "a-token", "ca.crt": string(c.ca.RootPEM())})
	}
	return p
}

// syncVolumes gives the pod the cluster's present ConfigMaps and Secrets.
func (p *pod) syncVolumes() {
	for _, mount := range p.container.VolumeMounts {
		i := slices.IndexFunc(p.workload.Spec.Volumes, func(v core.Volume) bool { return v.Name == mount.Name })
		content := files{}
		switch volume := p.workload.Spec.Volumes[i]; {
		case volume.ConfigMap != nil:
			for name, text := range p.cluster.configMaps[volume.ConfigMap.Name].Data {
				content[name] = p.localize(text)
			}
		case volume.Secret.Items == nil:
			content = p.cluster.secrets[volume.Secret.SecretName]
		default:
			for _, item := range volume.Secret.Items {
				content[item.Path] = p.secret(volume.Secret.SecretName, item.Key)
			}
		}
		if len(content) == 0 {
			p.cluster.t.Fatalf("the volume %s of %s has no source", mount.Name, p.name)
		}
		p.mount(mount.MountPath, content)
	}
}

func (p *pod) secret(name, key string) string {
	value, exists := p.cluster.secrets[name][key]
	if !exists {
		p.cluster.t.Fatalf("there is no Secret %s with the key %s", name, key)
	}
	return value
}

// mount writes as the kubelet does: each file is a link through ..data, which one rename replaces.
func (p *pod) mount(path string, content files) {
	t, folder, version := p.cluster.t, p.root+path, ".."+rand.Text()
	for name, text := range content {
		write(t, filepath.Join(folder, version, name), text)
	}
	must(t, os.Symlink(version, folder+"/..data_tmp"))
	must(t, os.Rename(folder+"/..data_tmp", folder+"/..data"))
	for name := range content {
		if err := os.Symlink("..data/"+name, filepath.Join(folder, name)); !errors.Is(err, fs.ErrExist) {
			must(t, err)
		}
	}
}

var (
	absolutePath   = regexp.MustCompile(`(^|[\s,])(/(etc|var|mnt)/)`)
	listenAddress  = regexp.MustCompile(`(^|[\s/'"]):(\d+)`)
	serviceAddress = regexp.MustCompile(`([-\w]+)\.` + namespace + `\.svc:(\d+)`)
)

// localize moves paths under the pod's folder, and its own ports and those of Services to loopback.
func (p *pod) localize(text string) string {
	t := p.cluster.t
	replace := func(pattern *regexp.Regexp, with func(before string, port int32) string) {
		text = pattern.ReplaceAllStringFunc(text, func(match string) string {
			parts := pattern.FindStringSubmatch(match)
			port, err := strconv.ParseInt(parts[2], 10, 32)
			must(t, err)
			return with(parts[1], int32(port))
		})
	}
	replace(listenAddress, func(before string, port int32) string { return before + p.address(port) })
	replace(serviceAddress, p.cluster.resolve)
	return absolutePath.ReplaceAllString(text, "${1}"+p.root+"${2}")
}

func (p *pod) address(port int32) string {
	address, declared := p.cluster.addresses[podPort{p.name, port}]
	if !declared {
		p.cluster.t.Fatalf("%s uses the port %d, which its container does not declare", p.name, port)
	}
	return address
}

// environment returns the container's variables, and what replaces $(NAME) by their values.
func (p *pod) environment() (env []string, expander *strings.Replacer) {
	var pairs []string
	for _, variable := range p.container.Env {
		value := strings.NewReplacer(pairs...).Replace(p.localize(variable.Value))
		if from := variable.ValueFrom; from != nil {
			value = p.secret(from.SecretKeyRef.Name, from.SecretKeyRef.Key)
		}
		env, pairs = append(env, variable.Name+"="+value), append(pairs, "$("+variable.Name+")", value)
	}
	return env, strings.NewReplacer(pairs...)
}

// exec is `kubectl exec POD -- /amqp-gw ARGS`.
func (p *pod) exec(args ...string) *exec.Cmd {
	cmd := peers.Command(p.cluster.t, nil, args...)
	cmd.Env, _ = p.environment()
	cmd.Dir = p.root
	return cmd
}

// start returns once all the pod's probes pass.
func (c *cluster) start(name string) *pod {
	p := c.layOut(name)
	if p.container.Name == "redis" {
		p.Process = peers.Start(c.t, p.redis())
	} else {
		p.Process = peers.StartCommand(c.t, p.exec(p.container.Args...))
	}
	for _, probe := range probes(p.container) {
		p.WaitUntil(c.t, "a probe of "+name, func() bool { return p.passes(probe) })
	}
	return p
}

// redis is the container's command for this machine's Redis, with the port moved to loopback.
func (p *pod) redis() *exec.Cmd {
	t := p.cluster.t
	cmd := exec.Command(peers.Need(t, p.container.Command[0]))
	_, expander := p.environment()
	declared := p.container.Ports[0].ContainerPort
	host, port, err := net.SplitHostPort(p.address(declared))
	must(t, err)
	for _, arg := range p.container.Args {
		if arg == strconv.Itoa(int(declared)) {
			arg = port
		}
		cmd.Args = append(cmd.Args, expander.Replace(arg))
	}
	cmd.Args, cmd.Dir = append(cmd.Args, "--bind", host), p.root
	return cmd
}

func (p *pod) passes(probe *core.Probe) bool {
	port, err := p.workload.port(probePort(probe))
	must(p.cluster.t, err)
	if probe.TCPSocket != nil {
		conn, err := net.Dial("tcp", p.address(port))
		return err == nil && conn.Close() == nil
	}
	response, err := http.Get("http://" + p.address(port) + probe.HTTPGet.Path)
	return err == nil && response.Body.Close() == nil && response.StatusCode == http.StatusOK
}

func (p *pod) ready() bool { return p.passes(p.container.ReadinessProbe) }
func (p *pod) alive() bool { return p.passes(p.container.LivenessProbe) }
