# How to reach the bucket. Fill in a copy that is kept out of version control.
# The keys must allow getting, putting, deleting and listing objects.
apiVersion: v1
kind: Secret
metadata:
  name: qiray-bucket
stringData:
  AWS_ACCESS_KEY_ID: replace-me
  AWS_SECRET_ACCESS_KEY: replace-me
  AWS_REGION: us-east-1
  # For a server other than Amazon's. It must honour conditional puts.
  # AWS_ENDPOINT_URL: https://s3.example.com
