# Cluster targets, described in docs/cluster.md. The root Makefile defines BIN and VENV.

IMAGE ?= musik:latest
# The package index that the image takes torch from, and so its CUDA. Empty for pip's own.
TORCH_INDEX ?=
# The arguments of `musik sweep`, quoted as for a shell.
SWEEP ?=
SBATCH_FLAGS ?=
AWS_CLUSTER ?= cluster/autoscaler.yaml
# What a sweep asks an autoscaler for, unless SWEEP has --cpus.
CLUSTER_CPUS ?= 16

cluster_ray = RAY_USAGE_STATS_ENABLED=0 $(BIN)/ray
cluster_args = $(or $(SWEEP),$(error give the sweep's arguments: make $@ SWEEP='SPEC.toml --out DIR'))
cluster_sweep = musik sweep --address auto --wait --cpus $(CLUSTER_CPUS) $(cluster_args)
cluster_quote = '$(subst ','\'',$(1))'
kuberay_head = "$$(kubectl get pods -l ray.io/cluster=musik,ray.io/node-type=head \
	-o 'jsonpath={.items[0].metadata.name}')"

.PHONY: image slurm-submit aws-client aws-up aws-sweep aws-fetch aws-down \
	kuberay-apply kuberay-sweep kuberay-fetch kuberay-delete cluster-check test-cluster

image: ## Build the container image, tagged IMAGE, with the torch of TORCH_INDEX
	docker build -f cluster/Dockerfile --build-arg TORCH_INDEX=$(TORCH_INDEX) -t $(IMAGE) .

slurm-submit: $(VENV) ## Submit SWEEP='SPEC.toml --out DIR' to Slurm, with SBATCH_FLAGS
	sbatch $(SBATCH_FLAGS) cluster/slurm.sbatch $(cluster_args)

aws-client: $(VENV)
	@$(BIN)/python -c 'import boto3' 2>/dev/null || \
		$(BIN)/python -m pip install -c requirements.lock boto3

aws-up: aws-client ## Start or update the autoscaling cluster on AWS
	@! grep -q ami-REPLACE-ME $(AWS_CLUSTER) || { echo "set ImageId in $(AWS_CLUSTER)" >&2; exit 2; }
	$(cluster_ray) up $(AWS_CLUSTER)

aws-sweep: aws-client ## Run SWEEP='SPEC.toml --out runs/NAME' on the AWS head
	$(cluster_ray) exec $(AWS_CLUSTER) $(call cluster_quote,cd ~/checkout && $(cluster_sweep))

aws-fetch: aws-client ## Copy the AWS head's runs/ to runs/aws/
	mkdir -p runs/aws
	$(cluster_ray) rsync-down $(AWS_CLUSTER) '~/checkout/runs/' runs/aws/

aws-down: aws-client ## Terminate the AWS cluster, and the results on it
	$(cluster_ray) down $(AWS_CLUSTER)

kuberay-apply: ## Create the KubeRay cluster from IMAGE, and its results volume
	kubectl apply -f cluster/kuberay-results.yaml
	sed 's|image: musik:latest|image: $(IMAGE)|' cluster/kuberay.yaml | kubectl apply -f -

kuberay-sweep: ## Run SWEEP='SPEC.toml --out /results/NAME' on the KubeRay head
	kubectl exec -it -c ray $(kuberay_head) -- $(cluster_sweep)

kuberay-fetch: ## Copy the results volume to runs/kuberay/
	mkdir -p runs/kuberay
	kubectl cp -c ray $(kuberay_head):/results runs/kuberay

kuberay-delete: ## Delete the KubeRay cluster, and keep its results volume
	kubectl delete -f cluster/kuberay.yaml

cluster-check: $(VENV) ## Check the launch files, offline
	$(BIN)/pytest tests/backends/test_cluster_files.py

test-cluster: $(VENV) ## Test on two hosts and a real Slurm, in network namespaces (needs root)
	$(BIN)/pytest -m cluster -rs
