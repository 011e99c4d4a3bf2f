package kubernetes

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	core "k8s.io/api/core/v1"
	"k8s.io/apimachinery/pkg/api/validation"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/apimachinery/pkg/util/intstr"
	"k8s.io/apimachinery/pkg/util/validation/field"
)

// disagreements returns the names, selectors, ports and volumes that lead nowhere, or to the wrong pods.
func (o *objects) disagreements() error {
	var found []error
	for _, object := range o.all {
		found = append(found, validMetadata(object.ObjectMeta))
	}
	for name, w := range o.workloads() {
		found = append(found, o.selectsOnly(name, w.selector), o.podDisagreements(name, w))
	}
	for name, service := range o.services {
		for _, port := range service.Spec.Ports {
			_, _, err := o.behind(name, port)
			found = append(found, err)
		}
	}
	for name, budget := range o.budgets {
		found = append(found, o.selectsOnly(name, budget.Spec.Selector))
	}
	for name, policy := range o.networkPolicies {
		found = append(found, o.selectsOnly(name, &policy.Spec.PodSelector))
		for _, rule := range policy.Spec.Ingress {
			for _, peer := range rule.From {
				found = append(found, o.selectsOnly(strings.TrimSuffix(name, "-redis"), peer.PodSelector))
			}
			for _, port := range rule.Ports {
				_, err := o.workloads()[name].port(*port.Port)
				found = append(found, err)
			}
		}
	}
	_, err := o.scrapeTargets()
	return errors.Join(append(found, err)...)
}

// validMetadata holds every name to the rule for a Service's, which is the strictest.
func validMetadata(object meta.ObjectMeta) error {
	object.Namespace = namespace
	return validation.ValidateObjectMeta(&object, true, validation.NameIsDNS1035Label, field.NewPath(object.Name)).ToAggregate()
}

func matches(selector *meta.LabelSelector, set map[string]string) bool {
	parsed, err := meta.LabelSelectorAsSelector(selector)
	return err == nil && parsed.Matches(labels.Set(set))
}

func (o *objects) selectsOnly(want string, selector *meta.LabelSelector) error {
	var got []string
	for name, w := range o.workloads() {
		if matches(selector, w.Labels) {
			got = append(got, name)
		}
	}
	if !slices.Equal(got, []string{want}) {
		return fmt.Errorf("the selector %s should match the pods of %s, and matches %v", meta.FormatLabelSelector(selector), want, got)
	}
	return nil
}

// behind returns the workload and the container port to which a Service's port leads.
func (o *objects) behind(service string, port core.ServicePort) (name string, number int32, err error) {
	name = strings.TrimSuffix(service, "-metrics")
	if err := o.selectsOnly(name, &meta.LabelSelector{MatchLabels: o.services[service].Spec.Selector}); err != nil {
		return "", 0, err
	}
	if port.TargetPort.StrVal == "admin" && o.services[service].Spec.ClusterIP != core.ClusterIPNone {
		return "", 0, fmt.Errorf("the Service %s exposes the admin port", service)
	}
	number, err = o.workloads()[name].port(port.TargetPort)
	return name, number, err
}

func (w workload) port(wanted intstr.IntOrString) (int32, error) {
	for _, container := range w.Spec.Containers {
		for _, port := range container.Ports {
			if wanted == intstr.FromString(port.Name) || wanted == intstr.FromInt32(port.ContainerPort) {
				return port.ContainerPort, nil
			}
		}
	}
	return 0, fmt.Errorf("no container has the port %s", &wanted)
}

func (o *objects) podDisagreements(name string, w workload) error {
	w.Name = name
	found := []error{validMetadata(w.ObjectMeta)}
	for _, spread := range w.Spec.TopologySpreadConstraints {
		found = append(found, o.selectsOnly(name, spread.LabelSelector))
	}
	mounted := map[string]bool{}
	for _, claim := range w.claims {
		mounted[claim.Name] = false
	}
	for _, volume := range w.Spec.Volumes {
		mounted[volume.Name] = false
		if source := volume.ConfigMap; source != nil && o.configMaps[source.Name].Data == nil {
			found = append(found, fmt.Errorf("there is no ConfigMap %s", source.Name))
		}
	}
	for _, container := range w.Spec.Containers {
		for _, mount := range container.VolumeMounts {
			if _, exists := mounted[mount.Name]; !exists {
				found = append(found, fmt.Errorf("there is no volume %s", mount.Name))
			}
			if mount.SubPath != "" && container.Name == "amqp-gw" {
				found = append(found, fmt.Errorf("%s would never be updated", mount.MountPath))
			}
			mounted[mount.Name] = true
		}
		for _, probe := range probes(container) {
			_, err := w.port(probePort(probe))
			found = append(found, err)
		}
	}
	for volume, used := range mounted {
		if !used {
			found = append(found, fmt.Errorf("no container mounts the volume %s", volume))
		}
	}
	return errors.Join(found...)
}

func probes(c core.Container) []*core.Probe {
	return slices.DeleteFunc([]*core.Probe{c.StartupProbe, c.ReadinessProbe, c.LivenessProbe}, func(p *core.Probe) bool { return p == nil })
}

func probePort(probe *core.Probe) intstr.IntOrString {
	if probe.TCPSocket != nil {
		return probe.TCPSocket.Port
	}
	return probe.HTTPGet.Port
}

// scrapeTarget is what the Prometheus Operator would make of a ServiceMonitor and one Service.
type scrapeTarget struct {
	service, path string
	port          core.ServicePort
}

func (o *objects) scrapeTargets() (targets []scrapeTarget, err error) {
	for _, monitor := range o.monitors {
		for name, service := range o.services {
			if matches(&monitor.Spec.Selector, service.Labels) != strings.HasSuffix(name, "-metrics") {
				return nil, fmt.Errorf("the ServiceMonitor is wrong about the Service %s", name)
			} else if !strings.HasSuffix(name, "-metrics") {
				continue
			}
			for _, endpoint := range monitor.Spec.Endpoints {
				i := slices.IndexFunc(service.Spec.Ports, func(port core.ServicePort) bool { return port.Name == endpoint.Port })
				if i < 0 {
					return nil, fmt.Errorf("the Service %s has no port %s", name, endpoint.Port)
				}
				targets = append(targets, scrapeTarget{name, endpoint.Path, service.Spec.Ports[i]})
			}
		}
	}
	return targets, nil
}

func TestWrongManifestsAreCaught(t *testing.T) {
	t.Parallel()
	manifest := mustOutput(t, template(t, "amqp-gw", read(t, examples+"sacred.yaml")))
	for _, c := range []struct{ right, wrong, want string }{
		{"replicas: 2", "Replicas: 2", "unknown field"},
		{"replicas: 2", "replicas: two", "cannot unmarshal"},
		{"replicas: 2", "replicas: 2\n  replicas: 3", "already set"},
		{"  dnsNames:", "  hosts:", "unknown field"},
		{"policy/v1", "policy/v1beta1", "unknown kind"},
		{"name: amqp-gw-dashboard", "name: Dashboard", "DNS-1035"},
		{"selector: {app: amqp-gw}", "selector: {app.kubernetes.io/name: amqp-gw}", "should match"},
		{"matchLabels: {app: amqp-gw-sacred}", "matchLabels: {app: sacred}", "should match"},
		{"targetPort: amqps", "targetPort: amqp", "has the port amqp"},
		{"targetPort: amqps", "targetPort: admin", "exposes the admin port"},
		{"/readyz, port: admin", "/readyz, port: 80", "has the port 80"},
		{"- port: admin", "- port: metrics", "no port metrics"},
		{"{name: tls, mountPath", "{name: certificate, mountPath", "no volume certificate"},
		{"{name: tls, mountPath", "{name: tls, subPath: tls.crt, mountPath", "never be updated"},
		{"configMap:\n            name: amqp-gw", "configMap:\n            name: other", "no ConfigMap other"},
	} {
		o, err := decode(strings.Replace(manifest, c.right, c.wrong, 1))
		if err == nil {
			err = o.disagreements()
		}
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("with %q: got %v, want %q", c.wrong, err, c.want)
		}
	}
}
