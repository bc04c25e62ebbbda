# A tag such as v0.1.0 publishes that version. The repository's settings say where the image goes:
#
#   variable IMAGE_REPOSITORY   HOST/PATH, with no tag
#   variable REGISTRY_USER      and the secret REGISTRY_PASSWORD, to push there
name: Release

on:
  push:
    tags: ["v*"]

permissions:
  contents: read

env:
  REPOSITORY: ${{ vars.IMAGE_REPOSITORY }}

jobs:
  test:
    uses: ./.github/workflows/ci.yml

  build:
    strategy:
      matrix:
        include:
          - {architecture: amd64, runner: ubuntu-24.04}
          - {architecture: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    timeout-minutes: 75
    env:
      ARCHITECTURE: ${{ matrix.architecture }}
    steps:
      - uses: actions/checkout@v5
      - uses: mamba-org/setup-micromamba@v2
      - name: Install the Rust that Cargo.toml names
        run: |
          version=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
          rustup toolchain install "$version" --profile minimal
          rustup default "$version"
      - name: Check the tag and the settings
        run: |
          version=$(cargo pkgid -p slotwise-node | sed 's/.*[#@]//')
          [[ $GITHUB_REF_NAME == "v$version" ]] || { echo "::error::Cargo.toml has the version $version"; exit 1; }
          [[ $REPOSITORY == */* && ${REPOSITORY%%/*} == *[.:]* ]] ||
            { echo "::error::Set the variable IMAGE_REPOSITORY to HOST/PATH, with the registry's host"; exit 1; }
      - run: make dist
      - name: Run the main job on these binaries
        run: make demo ON=local FROM=dist
      - name: Pack the files of the release
        run: |
          version=${GITHUB_REF_NAME#v}
          mkdir release
          cd dist
          tar -czf "../release/slotwise-$version-linux-$ARCHITECTURE.tar.gz" \
            slotwise-node slotwise-operator kubectl-slotwise kubectl_complete-slotwise LICENSE THIRD-PARTY-NOTICES
          cp "slotwise-image-$version.tar" "../release/slotwise-image-$version-$ARCHITECTURE.tar"
          if [[ $ARCHITECTURE == amd64 ]]; then cp "slotwise-$version.tgz" install.yaml ../release/; fi
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.architecture }}
          path: release/
          if-no-files-found: error

  publish:
    needs: [test, build]
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v5
        with:
          merge-multiple: true
      - name: Push one image for both architectures
        env:
          REGISTRY_USER: ${{ vars.REGISTRY_USER }}
          REGISTRY_PASSWORD: ${{ secrets.REGISTRY_PASSWORD }}
        run: |
          version=${GITHUB_REF_NAME#v}
          image=$REPOSITORY:$version
          docker login "${REPOSITORY%%/*}" --username "$REGISTRY_USER" --password-stdin <<<"$REGISTRY_PASSWORD"
          for architecture in amd64 arm64; do
            docker load --input "slotwise-image-$version-$architecture.tar"
            docker tag "$image" "$image-$architecture"
            docker push "$image-$architecture"
          done
          docker buildx imagetools create --tag "$image" "$image-amd64" "$image-arm64"
      - name: Publish the files, with their checksums
        env:
          GH_TOKEN: ${{ github.token }}
          GH_REPO: ${{ github.repository }}
        run: |
          sums=$(sha256sum -- *)
          echo "$sums" >SHA256SUMS
          gh release create "$GITHUB_REF_NAME" --verify-tag --generate-notes \
            --notes "The image is \`$REPOSITORY:${GITHUB_REF_NAME#v}\`." ./*
