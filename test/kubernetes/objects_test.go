package kubernetes

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	certmanager "github.com/cert-manager/cert-manager/pkg/apis/certmanager/v1"
	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	policy "k8s.io/api/policy/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"sigs.k8s.io/json"
	"sigs.k8s.io/yaml"
)

// objects are those of one manifest, by kind and name.
type objects struct {
	all             []meta.PartialObjectMetadata
	configMaps      map[string]core.ConfigMap
	services        map[string]core.Service
	deployments     map[string]apps.Deployment
	statefulSets    map[string]apps.StatefulSet
	budgets         map[string]policy.PodDisruptionBudget
	networkPolicies map[string]networking.NetworkPolicy
	certificates    map[string]certmanager.Certificate
	monitors        map[string]monitoring.ServiceMonitor
	rules           map[string]monitoring.PrometheusRule
}

func mustDecode(t testing.TB, manifest string) *objects {
	t.Helper()
	o, err := decode(manifest)
	must(t, err)
	return o
}

func decode(manifest string) (*objects, error) {
	o := &objects{}
	for document := range strings.SplitSeq(manifest, "\n---\n") {
		text, err := yaml.YAMLToJSONStrict([]byte(document + "\n"))
		if err == nil && string(text) != "null" {
			err = o.add(text)
		}
		if err != nil {
			return nil, fmt.Errorf("%w in\n%s", err, document)
		}
	}
	return o, nil
}

func (o *objects) add(text []byte) error {
	var head meta.PartialObjectMetadata
	if err := json.UnmarshalCaseSensitivePreserveInts(text, &head); err != nil {
		return err
	}
	o.all = append(o.all, head)
	switch head.GroupVersionKind() {
	case core.SchemeGroupVersion.WithKind("ConfigMap"):
		return put(&o.configMaps, head.Name, text)
	case core.SchemeGroupVersion.WithKind("Service"):
		return put(&o.services, head.Name, text)
	case apps.SchemeGroupVersion.WithKind("Deployment"):
		return put(&o.deployments, head.Name, text)
	case apps.SchemeGroupVersion.WithKind("StatefulSet"):
		return put(&o.statefulSets, head.Name, text)
	case policy.SchemeGroupVersion.WithKind("PodDisruptionBudget"):
		return put(&o.budgets, head.Name, text)
	case networking.SchemeGroupVersion.WithKind("NetworkPolicy"):
		return put(&o.networkPolicies, head.Name, text)
	case certmanager.SchemeGroupVersion.WithKind(certmanager.CertificateKind):
		return put(&o.certificates, head.Name, text)
	case monitoring.SchemeGroupVersion.WithKind(monitoring.ServiceMonitorsKind):
		return put(&o.monitors, head.Name, text)
	case monitoring.SchemeGroupVersion.WithKind(monitoring.PrometheusRuleKind):
		return put(&o.rules, head.Name, text)
	}
	return fmt.Errorf("unknown kind %s", head.GroupVersionKind())
}

// put decodes with the API server's own library: case counts, and an unknown field is an error.
func put[T any](byName *map[string]T, name string, text []byte) error {
	if _, taken := (*byName)[name]; taken {
		return fmt.Errorf("a second object called %s", name)
	}
	var object T
	strict, err := json.UnmarshalStrict(text, &object)
	if *byName == nil {
		*byName = map[string]T{}
	}
	(*byName)[name] = object
	return errors.Join(append(strict, err)...)
}

// workload is what a Deployment and a StatefulSet have in common.
type workload struct {
	core.PodTemplateSpec
	selector *meta.LabelSelector
	claims   []core.PersistentVolumeClaim
}

func (o *objects) workloads() map[string]workload {
	all := map[string]workload{}
	for name, d := range o.deployments {
		all[name] = workload{d.Spec.Template, d.Spec.Selector, nil}
	}
	for name, s := range o.statefulSets {
		all[name] = workload{s.Spec.Template, s.Spec.Selector, s.Spec.VolumeClaimTemplates}
	}
	return all
}
